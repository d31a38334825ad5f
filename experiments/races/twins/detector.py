"""The detector in PyTorch, with every channel present."""

from typing import Any

import numpy as np
import torch
from torch import nn

from experiments.races.twins.base import Twin
from jaxsz.features.rhythms import BAND_EDGES_HZ, POWER_FLOOR, RHYTHM_EDGES_HZ

_N_BANDS, _N_PEAKS = len(BAND_EDGES_HZ) - 1, len(RHYTHM_EDGES_HZ) - 1


class ClassifierTwin(Twin):
    """The trained part, from frames `[batch, frame, channel, feature]`."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        width = _N_BANDS + _N_PEAKS
        self.gain_jitter, self.feature_jitter = model.gain_jitter, model.feature_jitter
        self.is_power = (torch.arange(width) < _N_BANDS).float()
        self.standardize = nn.Module()
        self.standardize.register_buffer("mean", torch.zeros(width))
        self.standardize.register_buffer("deviation", torch.ones(width))
        self.emphasis = nn.Parameter(torch.ones(width))
        self.head = nn.Linear(2 * width, model.spec.tasks[0][1])

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return inputs

    def forward(self, frames: torch.Tensor) -> torch.Tensor:
        live = frames[..., :_N_BANDS].amax(-1).amin(1) > np.log(2 * POWER_FLOOR)
        present = (live | ~live.any(1, keepdim=True))[..., None].float()
        x = frames.mean(1)
        if self.training:
            x = x + 2 * self.gain_jitter * torch.randn(len(x), 1, 1) * self.is_power
        x = (x - self.standardize.mean) / self.standardize.deviation
        if self.training:
            x = x + self.feature_jitter * torch.randn(len(x), 1, x.shape[-1])
        count = present.sum(1)
        mean = (x * present).sum(1) / count
        spread = ((((x - mean[:, None]) * present).square().sum(1) + 0.25) / count).sqrt()
        return self.head((torch.stack([mean, 2 * spread - 1], 1) * self.emphasis).flatten(1))


class DetectorTwin(ClassifierTwin):
    """The whole model, from `[batch, channel, time]`."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.hop = round(model.spec.sfreq)
        hz = torch.arange(1, 2 * BAND_EDGES_HZ[-1]) / 2
        self.window = torch.hann_window(2 * self.hop) / self.hop
        edges = torch.tensor(BAND_EDGES_HZ)
        self.bands = ((hz[:, None] >= edges[:-1]) & (hz[:, None] < edges[1:])).float()
        self.ranges = np.diff(2 * np.array(RHYTHM_EDGES_HZ)).astype(int).tolist()
        bins = torch.eye(sum(self.ranges) + 6)
        local = nn.functional.avg_pool1d(nn.functional.pad(bins, (5, 0), "replicate"), 11, 1)
        self.contrast = bins[:, 1:-5] - local[:, 1:]

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return Twin.arrange(self, inputs)

    def forward(self, eeg: torch.Tensor) -> torch.Tensor:
        # PyTorch's FFT is faster here than its product with a Fourier basis.
        segments = eeg.unfold(-1, 2 * self.hop, self.hop)
        spectra = torch.fft.rfft((segments - segments.mean(-1, keepdim=True)).mul_(self.window))
        parts = torch.view_as_real(spectra[..., 1 : len(self.bands) + 1])
        power = parts[..., 0].square().addcmul_(parts[..., 1], parts[..., 1])
        power = (power[:, :, :-2] + power[:, :, 1:-1]).add_(power[:, :, 2:]).div_(3)
        prominence = (power[..., : len(self.contrast)] + POWER_FLOOR / 10).log_() @ self.contrast
        peaks = [part.amax(-1, keepdim=True) for part in prominence.split(self.ranges, -1)]
        frames = torch.cat([(power @ self.bands + POWER_FLOOR).log_(), *peaks], -1)
        return super().forward(frames.transpose(1, 2))
