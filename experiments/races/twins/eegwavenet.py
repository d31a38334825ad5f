"""EEGWaveNet in PyTorch."""

from typing import Any

import torch
from torch import nn
from torch.nn.functional import leaky_relu

from experiments.races.twins.base import Twin
from experiments.races.twins.tie import TIE


class _Branch(nn.Module):
    def __init__(self, inputs: int, maps: int) -> None:
        super().__init__()
        self.conv0, self.norm0 = nn.Conv1d(inputs, maps, 4), nn.BatchNorm1d(maps)
        self.conv1, self.norm1 = nn.Conv1d(maps, maps, 4), nn.BatchNorm1d(maps)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = leaky_relu(self.norm0(self.conv0(x)))
        return leaky_relu(self.norm1(self.conv1(x))).mean(-1)


class EEGWaveNetTwin(Twin):
    def __init__(self, model: Any) -> None:
        super().__init__()
        channels, self.unit, self.tie = len(model.spec.channels), model.unit_microvolts, model.tie
        for level in range(6):
            self.add_module(f"halve{level}", nn.Conv1d(channels, channels, 2, 2, groups=channels))
            if self.tie != "none":
                self.add_module(f"tie{level}", TIE(2, model.spec.n_times >> level + 1, model.omega))
            if level:
                self.add_module(f"scale{level}", _Branch(channels, model.features))
        self.dense0, self.dense1 = nn.Linear(5 * model.features, 64), nn.Linear(64, 32)
        self.head = nn.Linear(32, model.spec.tasks[0][1])

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return super().arrange(inputs / self.unit)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        scales = []
        for level in range(6):
            halved = getattr(self, f"halve{level}")(x)
            x = halved if self.tie == "none" else halved + getattr(self, f"tie{level}")(x)
            if level:
                scales.append(getattr(self, f"scale{level}")(x))
        return self.head(self.dense1(leaky_relu(self.dense0(torch.cat(scales, 1)))).sigmoid())
