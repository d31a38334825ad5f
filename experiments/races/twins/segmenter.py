"""The segmenter in PyTorch, with every channel present."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin
from experiments.races.twins.spectra import Rhythms, Standardize, power
from jaxsz.features.rhythms import BAND_EDGES_HZ, LAG_EDGES_SECONDS, POWER_FLOOR

_HZ = torch.tensor([(low + high) / 2 for low, high in pairwise(BAND_EDGES_HZ)])
_BANDS, _RHYTHMS, _FRAMES, _STEADY = len(_HZ), len(_HZ) + 8, 7, 8


class SegmenterTwin(Twin):
    """From `[batch, channel, time]`, or from `encode`'s frames, to logits `[batch * step, 2]`."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.hop, self.rhythms = model, model.frame_hop(), Rhythms(model.frame_hop())
        self.steps = model.spec.n_times // self.hop - 25 - 2 * (2**model.depth - 1)
        self.lags = np.rint(np.multiply(LAG_EDGES_SECONDS, self.hop)).astype(int) // 2
        phases = torch.outer(torch.arange(1.0, 128), torch.arange(self.lags[-1]) / self.hop)
        self.waves = (torch.pi * phases).cos()
        self.is_band = (torch.arange(_RHYTHMS) < _BANDS).float()
        self.standardize, width, maps = Standardize(6 * _RHYTHMS), model.width, model.filters
        if maps:
            for index, widths in enumerate(pairwise((1, maps // 4, maps // 2, maps))):
                self.add_module(f"waveform_{index}", nn.Conv1d(*widths, 8, 2, 3))
            self.evolution = nn.Conv1d(2 * maps, maps, _FRAMES)
        self.hidden = nn.Linear(18 * _RHYTHMS + 3 * maps, width)
        for block in range(model.depth):
            self.add_module(f"block_{block}_norm", nn.LayerNorm(width, 1e-6))
            self.add_module(f"block_{block}", nn.Conv1d(width, width, 3, dilation=2**block))
            self.add_module(f"block_{block}_mix", nn.Linear(width, width))
        self.head = nn.Linear(width, model.spec.tasks[0][1])

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return inputs if inputs.ndim == 4 else super().arrange(inputs)

    def encode(self, eeg: torch.Tensor) -> torch.Tensor:
        amplitude, hop = (self.rhythms.spectra(eeg) + 1e-12).sqrt(), self.hop
        steady = functional.max_pool2d(-amplitude, (2 * _STEADY + 1, 1), 1)
        parts = [self.rhythms((amplitude[:, :, _STEADY:-_STEADY] + steady).square())]
        slope = eeg[..., _STEADY * hop - 1 : -_STEADY * hop].diff().abs()
        products = power(slope, torch.ones(4 * hop), hop, len(self.waves)) @ self.waves
        peaks = [products[..., low:high].amax(-1) for low, high in pairwise(self.lags)]
        parts.append(torch.stack(peaks, -1) / (products[..., :1] + POWER_FLOOR / 10))
        if self.model.filters:
            parts.append(eeg[..., 19 * hop // 2 : -19 * hop // 2].unflatten(-1, (-1, hop)))
        return torch.cat(parts, -1).transpose(1, 2)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        model, frames = self.model, inputs if inputs.ndim == 4 else self.encode(inputs)
        x, waveform = frames[..., :_RHYTHMS], frames[..., _RHYTHMS:]
        present = (x[..., :_BANDS].amax(-1, keepdim=True) > np.log(2 * POWER_FLOOR)).float()
        if self.training:
            x, present = self._as_at_another_site(x, present)
        each, kept = _over_time(x).mean(-1), _over_time(present).amin(-1)
        level = (each[..., :_BANDS].mean(-1, keepdim=True) * kept).sum(2) / kept.sum(2)
        each = each - level[..., None] * self.is_band
        peaks = each[..., _BANDS : _BANDS + 4]
        scores = each[..., 2:11].logsumexp(-1) + peaks.amax(-1), 2 * peaks[..., :3].amax(-1)
        foci = (torch.stack(scores, 2) + kept.log().mT).softmax(-1)
        spread = _deviation(_over_time((x * present).sum(2) / present.sum(2)).var(-1, correction=0))
        parts = [*_over_channels(each, kept), (foci @ each).flatten(2), spread]
        summary = self.standardize(torch.cat(parts, -1))
        if self.training:
            summary = summary + model.jitter * torch.randn(len(x), 1, _RHYTHMS).repeat(1, 1, 6)
        parts = [(summary - step).tanh() for step in (-1, 0, 1)]
        if model.filters:
            parts += _over_channels(self._read_waveforms(waveform), kept)
        joined = functional.dropout1d(torch.cat(parts, -1).mT, model.dropout, self.training).mT
        hidden = self.hidden(joined).relu()
        for block in range(model.depth):
            y = self.get_submodule(f"block_{block}_norm")(hidden)
            y = _gelu(self.get_submodule(f"block_{block}")(y.mT).mT)
            hidden = hidden[:, 2**block : -(2**block)] + self.get_submodule(f"block_{block}_mix")(y)
        logits = self.head(hidden)
        if not self.training:
            level = level[:, 2**model.depth - 1 :][:, : logits.shape[1], 0]
            logits[..., 0] += model.quiet * functional.softplus(1 - level, 2)
        return _over_time(logits, self.steps).mean(-1).flatten(0, 1)

    def loss(self, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        logits = self(inputs)
        labels = labels.repeat_interleave(len(logits) // len(labels))
        return functional.cross_entropy(logits, labels, label_smoothing=self.smoothing)

    def _as_at_another_site(self, x: torch.Tensor, present: torch.Tensor) -> Any:
        high_passed, high_pass, low_passed, low_pass, loss = torch.rand(5, len(x), 1, 1, 1)
        response = (
            0.4 * torch.randn(len(x), 1, 1, 1) * torch.linspace(-1, 1, _BANDS)
            - (high_passed < 0.4) * ((2.5 * high_pass / _HZ) ** 4).log1p()
            - (low_passed < 0.4) * ((_HZ / (22 + 20 * low_pass)) ** 8).log1p()
        )
        draws = torch.rand(len(x), 1, x.shape[2], 1)
        kept = (draws >= 2 * loss * self.model.drop_channels) | (draws == draws.amax(2, True))
        response = functional.pad(self.model.site_shift * response, (0, _RHYTHMS - _BANDS))
        return x + response, present * kept

    def _read_waveforms(self, seconds: torch.Tensor) -> torch.Tensor:
        batch, frames, channels, _ = seconds.shape
        x = (seconds.transpose(1, 2) / 20).asinh().reshape(-1, 1, self.hop)
        for index in range(3):
            x = _gelu(self.get_submodule(f"waveform_{index}")(x))
        x = torch.cat([x.mean(-1), x.amax(-1)], 1).view(batch * channels, frames, -1)
        return _gelu(self.evolution(x.mT)).unflatten(0, (batch, channels)).permute(0, 3, 1, 2)


def _over_time(x: torch.Tensor, frames: int = _FRAMES) -> torch.Tensor:
    return x.unfold(1, frames, 1)


def _over_channels(x: torch.Tensor, kept: torch.Tensor) -> list[torch.Tensor]:
    mean = (x * kept).sum(2) / kept.sum(2)
    variance = ((x - mean[:, :, None]).square() * kept).sum(2) / kept.sum(2)
    return [mean, (x + kept.log()).amax(2), _deviation(variance)]


def _deviation(variance: torch.Tensor) -> torch.Tensor:
    return (variance + 1e-4).sqrt()


def _gelu(x: torch.Tensor) -> torch.Tensor:
    return functional.gelu(x, approximate="tanh")
