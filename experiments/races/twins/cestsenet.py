"""CE-stSENet in PyTorch, at 128 Hz."""

from typing import Any

import pywt
import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin
from experiments.races.twins.tie import TIE

_BANDS = {"gamma": (2, 7), "beta": (4, 7), "alpha": (8, 3), "theta": (16, 3), "delta": (16, 3)}


class _Block(nn.Module):
    def __init__(self, inputs: int, maps: int, taps: int, pool: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(inputs, maps, taps, padding=taps // 2, groups=2)
        self.norm = nn.BatchNorm1d(maps)
        self.squeeze = nn.Linear(maps, maps // 8, bias=False)
        self.excite = nn.Linear(maps // 8, maps, bias=False)
        self.pool = nn.MaxPool1d(pool) if pool > 1 else nn.Identity()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.norm(self.conv(x))
        gate = self.excite(functional.elu(self.squeeze(x.mean(-1)))).sigmoid()
        return self.pool(functional.elu(x * gate[..., None]))


class CEstSENetTwin(Twin):
    def __init__(self, model: Any) -> None:
        super().__init__()
        channels, self.unit, self.tie = len(model.spec.channels), model.unit_microvolts, model.tie
        maps = channels + 8
        for index, (inputs, outputs) in enumerate([(channels, 4), (4, 8), (8, 8)]):
            self.add_module(f"embed{index}", nn.Conv1d(inputs, outputs, 3, padding=1, bias=False))
            self.add_module(f"embed_norm{index}", nn.BatchNorm1d(outputs))
        self.embed_skip = nn.Conv1d(4, 8, 1, bias=False)
        db4 = pywt.Wavelet("db4")
        self.register_buffer("db4", torch.tensor([[db4.rec_lo], [db4.rec_hi]]).repeat(maps, 1, 1))
        for band, (stride, taps) in _BANDS.items():
            self.add_module(f"{band}_conv", nn.Conv1d(maps, maps, stride, stride, bias=False))
            self.add_module(f"{band}_norm", nn.BatchNorm1d(maps))
            if self.tie != "none":
                tie = TIE(stride, model.spec.n_times // stride, model.omega)
                self.add_module(f"{band}_tie", tie)
            widths = (2 * maps, *model.filters)
            for index, pool in enumerate((4, 4, 2, 1)):
                self.add_module(f"{band}{index}", _Block(*widths[index : index + 2], taps, pool))
        self.dense = nn.Linear(5 * model.filters[-1], 32, bias=False)
        self.dense_norm = nn.BatchNorm1d(32)
        self.head = nn.Linear(32, model.spec.tasks[0][1], bias=False)

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        return super().arrange(inputs / self.unit)

    def forward(self, eeg: torch.Tensor) -> torch.Tensor:
        first = self.embed_norm0(self.embed0(eeg))
        summed = self.embed2(self.embed_norm1(self.embed1(first))) + self.embed_skip(first)
        stack = torch.cat([self.embed_norm2(summed), eeg], 1)
        low, highs = stack, []
        for _ in range(4):
            padded = functional.pad(low, (3, 3), "circular")
            both = functional.conv1d(padded, self.db4, stride=2, groups=stack.shape[1])
            low = both[:, ::2]
            highs.append(both[:, 1::2])
        bands = []
        for band, spectral in zip(_BANDS, [*highs, low], strict=True):
            x = getattr(self, f"{band}_conv")(stack)
            if self.tie != "none":
                x = x + getattr(self, f"{band}_tie")(stack)
            x = torch.cat([functional.elu(getattr(self, f"{band}_norm")(x)), spectral], 1)
            for index in range(4):
                x = getattr(self, f"{band}{index}")(x)
            bands.append(x.mean(-1))
        return self.head(self.dense_norm(self.dense(torch.cat(bands, 1))))
