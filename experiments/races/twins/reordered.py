"""EEGNet in PyTorch with our algebra, with or without TIE. It imports nothing of JAX.

The spatial filters run first, and the first normalisation takes its statistics from the input's
autocorrelation. Unlike ours, it does not guard those against a large offset.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin, load_tree
from experiments.races.twins.tie import TIE

_FILTERS, _DEPTH, _MAPS, _TAPS, _SEPARABLE_TAPS = 8, 2, 16, 64, 16
_BLOCK = 32


class ReorderedEEGNet(Twin):
    """Reads `[batch, time, channel]`. The maps stay last, where PyTorch is fastest."""

    def __init__(
        self, n_channels: int, n_classes: int, n_times: int, dropout: float = 0.5, omega: float = 0
    ) -> None:
        super().__init__()
        self.temporal = nn.Parameter(torch.randn(_FILTERS, _TAPS) / 16)
        self.spatial = nn.Parameter(torch.randn(_FILTERS, _DEPTH, n_channels) / 10)
        self.depthwise = nn.Parameter(torch.randn(_MAPS, _SEPARABLE_TAPS) / 12)
        self.pointwise = nn.Parameter(torch.randn(_MAPS, _MAPS) / 4)
        self.norm1, self.norm2, self.norm3 = (
            nn.BatchNorm2d(maps, 1e-3) for maps in (_FILTERS, _MAPS, _MAPS)
        )
        self.tie = TIE(_TAPS, n_times, omega) if omega else None
        self.head, self.dropout = nn.Linear(_MAPS * (n_times // 32), n_classes), nn.Dropout(dropout)
        taps = torch.arange(_TAPS)
        self.earlier, self.lag = torch.minimum(taps[:, None], taps), (taps[:, None] - taps).abs()

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return inputs / 50

    def forward(self, eeg: torch.Tensor) -> torch.Tensor:
        gain = self.tie.b * self.tie.code / _TAPS if self.tie else None
        mean, var = self.norm1.running_mean, self.norm1.running_var
        if self.training:
            mean, var = self._moments(eeg, gain)
            self.norm1.running_mean.lerp_(mean.detach(), 0.1)
            self.norm1.running_var.lerp_(var.detach(), 0.1)
        scale = self.norm1.weight * (var + self.norm1.eps).rsqrt()
        offset = (self.norm1.bias - scale * mean)[:, None] * self.spatial.sum(-1)
        maps = eeg @ (scale[:, None, None] * self.spatial).flatten(0, 1).T
        x = _filter(maps, self.temporal.repeat_interleave(_DEPTH, 0)) + offset.flatten()
        if gain is not None:
            totals = functional.pad(maps, (0, 0, _TAPS // 2, _TAPS // 2)).cumsum(1)
            x = x + gain[:, None] * (totals[:, _TAPS:] - totals[:, :-_TAPS])
        x = _filter(self._pool(self.norm2, x, 4), self.depthwise) @ self.pointwise.T
        return self.head(self._pool(self.norm3, x, 8).mT.flatten(1))

    def _pool(self, norm: nn.Module, x: torch.Tensor, size: int) -> torch.Tensor:
        x = functional.avg_pool2d(functional.elu(norm(x.mT[:, :, None])), (1, size))
        return self.dropout(x[:, :, 0].mT)

    def _moments(self, eeg: torch.Tensor, gain: Any) -> tuple[torch.Tensor, torch.Tensor]:
        n_times, ones = eeg.shape[1], torch.ones(eeg.shape[1])
        blocks = -(-n_times // _TAPS) + 1
        x = eeg.new_zeros((blocks + 1) * _TAPS, len(eeg), eeg.shape[2])
        x[_TAPS // 2 - 1 :][:n_times] = eeg.transpose(0, 1)
        x = x.flatten(1)
        products = x[:-_TAPS].unflatten(0, (blocks, _TAPS)) @ x.unfold(0, 2 * _TAPS, _TAPS)
        band = products.as_strided((blocks, _TAPS, _TAPS), (2 * _TAPS**2, 2 * _TAPS + 1, 1))
        band = band.flatten(0, 1) / (x.shape[1] * n_times)
        weights = ones[None] if gain is None else torch.stack([ones, gain, gain**2])
        padded = functional.pad(weights, (_TAPS - 1, len(band) - n_times))
        grams = (padded.unfold(1, len(band), 1) @ band).flip(1)[:, self.earlier, self.lag]
        levels = x.mean(1).unfold(0, _TAPS, 1)[:n_times]
        mean = self.temporal @ levels.mean(0)
        power = (self.temporal @ grams[0] * self.temporal).sum(1)
        if gain is not None:
            mean = mean + (gain * levels.sum(1)).mean()
            power = power + 2 * self.temporal @ grams[1].sum(1) + grams[2].sum()
        return mean, power - mean**2

    def load(self, variables: Mapping[str, Any]) -> None:
        for collection in ("params", "batch_stats"):
            load_tree(self, variables[collection])


def _filter(x: torch.Tensor, kernels: torch.Tensor) -> torch.Tensor:
    """Each map of `[batch, time, map]` by its own kernel, with the length kept."""
    (maps, taps), (batch, n_times, _) = kernels.shape, x.shape
    if not torch.is_grad_enabled():
        weight = kernels[:, None, None]
        y = functional.conv2d(x.mT[:, :, None], weight, padding=(0, taps // 2), groups=maps)
        return y[:, :, 0, 1:].mT
    # With Toeplitz matrices a step takes half as long as with that convolution's gradient.
    frames = functional.pad(x.permute(2, 0, 1), (taps // 2 - 1, taps // 2 + 1))
    frames = frames.unfold(2, _BLOCK + taps, _BLOCK).flatten(1, 2)
    matrices = functional.pad(kernels, (_BLOCK - 1, _BLOCK)).unfold(1, _BLOCK + taps, 1).flip(1)
    return (frames @ matrices.mT).view(maps, batch, n_times).permute(1, 2, 0)


def reordered_twin(model: Any) -> ReorderedEEGNet:
    spec, omega = model.spec, model.omega if model.tie == "mean" else 0
    return ReorderedEEGNet(len(spec.channels), spec.tasks[0][1], spec.n_times, model.dropout, omega)
