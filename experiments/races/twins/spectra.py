"""What the twins of the models on spectra share."""

import torch
from torch import nn


class Standardize(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("deviation", torch.ones(features))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (x - self.mean) / self.deviation


def power(signal: torch.Tensor, window: torch.Tensor, hop: int, last_bin: int) -> torch.Tensor:
    """The spectrogram `[..., frame, bin]` from bin 1 on, with each frame's mean removed."""
    frames = signal.unfold(-1, len(window), hop)
    frames = (frames - frames.mean(-1, keepdim=True)) * (window / window.sum())
    spectrum = torch.fft.rfft(frames)[..., 1 : last_bin + 1]
    return spectrum.real.square() + spectrum.imag.square()
