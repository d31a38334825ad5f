"""What the twins of the models on spectra share."""

import numpy as np
import torch
from torch import nn

from jaxsz.features.rhythms import BAND_EDGES_HZ, POWER_FLOOR, RHYTHM_EDGES_HZ


class Standardize(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("deviation", torch.ones(features))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (x - self.mean) / self.deviation


class Rhythms(nn.Module):
    """From `spectra` to the band powers and peaks `[batch, channel, frame, feature]`."""

    def __init__(self, hop: int) -> None:
        super().__init__()
        hz, edges = torch.arange(1, 2 * BAND_EDGES_HZ[-1]) / 2, torch.tensor(BAND_EDGES_HZ)
        self.hop, self.window = hop, torch.hann_window(2 * hop) / hop
        self.bands = ((hz[:, None] >= edges[:-1]) & (hz[:, None] < edges[1:])).float()
        self.ranges = np.diff(2 * np.array(RHYTHM_EDGES_HZ)).astype(int).tolist()
        bins = torch.eye(sum(self.ranges) + 6)
        local = nn.functional.avg_pool1d(nn.functional.pad(bins, (5, 0), "replicate"), 11, 1)
        self.contrast = bins[:, 1:-5] - local[:, 1:]

    def spectra(self, eeg: torch.Tensor) -> torch.Tensor:
        # PyTorch's FFT is faster here than its product with a Fourier basis.
        segments = eeg.unfold(-1, 2 * self.hop, self.hop)
        spectra = torch.fft.rfft((segments - segments.mean(-1, keepdim=True)).mul_(self.window))
        parts = torch.view_as_real(spectra[..., 1 : len(self.bands) + 1])
        return parts[..., 0].square().addcmul_(parts[..., 1], parts[..., 1])

    def forward(self, power: torch.Tensor) -> torch.Tensor:
        power = (power[:, :, :-2] + power[:, :, 1:-1]).add_(power[:, :, 2:]).div_(3)
        prominence = (power[..., : len(self.contrast)] + POWER_FLOOR / 10).log_() @ self.contrast
        peaks = [part.amax(-1, keepdim=True) for part in prominence.split(self.ranges, -1)]
        return torch.cat([(power @ self.bands + POWER_FLOOR).log_(), *peaks], -1)


def power(signal: torch.Tensor, window: torch.Tensor, hop: int, last_bin: int) -> torch.Tensor:
    """The spectrogram `[..., frame, bin]` from bin 1 on, with each frame's mean removed."""
    frames = signal.unfold(-1, len(window), hop)
    frames = (frames - frames.mean(-1, keepdim=True)) * (window / window.sum())
    spectrum = torch.fft.rfft(frames)[..., 1 : last_bin + 1]
    return spectrum.real.square() + spectrum.imag.square()
