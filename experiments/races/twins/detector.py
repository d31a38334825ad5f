"""The detector in PyTorch, with every channel present."""

from typing import Any

import numpy as np
import torch
from torch import nn

from experiments.races.twins.base import Twin
from experiments.races.twins.spectra import Rhythms, Standardize
from jaxsz.features.rhythms import BAND_EDGES_HZ, POWER_FLOOR, RHYTHM_EDGES_HZ

_N_BANDS, _N_PEAKS = len(BAND_EDGES_HZ) - 1, len(RHYTHM_EDGES_HZ) - 1


class ClassifierTwin(Twin):
    """The trained part, from `[batch, channel, feature]` with a last one for being live."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        width = _N_BANDS + _N_PEAKS
        self.gain_jitter, self.feature_jitter = model.gain_jitter, model.feature_jitter
        self.is_power = (torch.arange(width) < _N_BANDS).float()
        self.standardize = Standardize(width)
        self.emphasis = nn.Parameter(torch.ones(width))
        self.head = nn.Linear(2 * width, model.spec.tasks[0][1])

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return inputs

    def forward(self, summary: torch.Tensor) -> torch.Tensor:
        return self.classify(summary[..., :-1], summary[..., -1] > 0)

    def classify(self, x: torch.Tensor, live: torch.Tensor) -> torch.Tensor:
        present = (live | ~live.any(1, keepdim=True))[..., None].float()
        if self.training:
            x = x + 2 * self.gain_jitter * torch.randn(len(x), 1, 1) * self.is_power
        x = self.standardize(x)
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
        self.rhythms = Rhythms(round(model.spec.sfreq))

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return Twin.arrange(self, inputs)

    def forward(self, eeg: torch.Tensor) -> torch.Tensor:
        frames = self.rhythms(self.rhythms.spectra(eeg))
        live = frames[..., :_N_BANDS].amax(-1).amin(2) > np.log(2 * POWER_FLOOR)
        return self.classify(frames.mean(2), live)
