"""HDN in PyTorch, with the paper's cell."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin

warnings.filterwarnings("ignore", "Using padding='same' with even kernel")


class _Block(nn.Module):
    def __init__(self, inputs: int, maps: int, taps: int, squeeze: int) -> None:
        super().__init__()
        self.conv0 = nn.Conv1d(inputs, maps, taps, padding="same", bias=False)
        self.conv1 = nn.Conv1d(maps, maps, taps, padding="same", bias=False)
        self.norm0, self.norm1 = nn.BatchNorm1d(maps), nn.BatchNorm1d(maps)
        self.squeeze, self.excite = nn.Linear(maps, squeeze), nn.Linear(squeeze, maps)
        self.skip = nn.Identity() if inputs == maps else nn.Conv1d(inputs, maps, 1, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = self.norm1(self.conv1(self.norm0(self.conv0(x)).relu()))
        gate = self.excite(self.squeeze(y.amax(-1)).relu()).sigmoid()
        return functional.avg_pool1d((y * gate[..., None] + self.skip(x)).relu(), 2)


def _dense_stack(widths: list[int], names: list[str]) -> nn.Sequential:
    stack = nn.Sequential()
    for index, name in enumerate(names):
        if index:
            stack.add_module(f"relu{index}", nn.ReLU())
        stack.add_module(name, nn.Linear(*widths[index : index + 2]))
    return stack


class _DeepGRU(nn.Module):
    def __init__(self, inputs: int, width: int, layers: int) -> None:
        super().__init__()
        self.width, names = width, [f"layer{index}" for index in range(layers)]
        for gate in ("update", "reset", "candidate"):
            self.add_module(gate, _dense_stack([width + inputs] + [width] * layers, names))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        hidden, outputs = x.new_zeros(len(x), self.width), []
        for step in x.unbind(1):
            joined = torch.cat([hidden, step], 1)
            update, reset = self.update(joined).sigmoid(), self.reset(joined).sigmoid()
            candidate = self.candidate(torch.cat([reset * hidden, step], 1)).tanh()
            hidden = torch.lerp(hidden, candidate, update)
            outputs.append(hidden)
        return torch.stack(outputs, 1)


class HDNTwin(Twin):
    """Reads signals, or in the stage "long" the frozen features of their segments."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.stage, self.unit = model.stage, model.unit_microvolts
        self.samples = round(model.segment_seconds * model.spec.sfreq)
        widths, n_classes = (len(model.spec.channels), *model.filters), model.spec.tasks[0][1]
        self.short = nn.Sequential()
        for index, taps in enumerate(model.kernels):
            block = _Block(*widths[index : index + 2], taps, model.squeeze)
            self.short.add_module(f"block{index}", block)
        width, self.layers = model.width, model.recurrent_layers
        self.short_head = _dense_stack([widths[-1], width, n_classes], ["dense0", "logits"])
        for index in range(self.layers):
            cell = _DeepGRU(width if index else widths[-1], width, model.gate_layers)
            self.add_module(f"recurrent_{index}", cell)
        self.head = _dense_stack([width] * 3 + [n_classes], ["dense0", "dense1", "logits"])

    def arrange(self, inputs: torch.Tensor) -> torch.Tensor:
        if self.stage == "long":
            return inputs
        segments = (inputs / self.unit).unflatten(1, (-1, self.samples)).transpose(2, 3)
        return (segments[:, 0] if self.stage == "short" else segments).contiguous()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.stage == "short":
            return self.short_head(self.short(x).mean(-1))
        if self.stage != "long":
            x = self.short(x.flatten(0, 1)).mean(-1).unflatten(0, x.shape[:2])
        for index in range(self.layers):
            x = getattr(self, f"recurrent_{index}")(x).unflatten(1, (-1, 2)).mean(2)
        return self.head(x.mean(1))

    def load(self, variables: Mapping[str, Any]) -> None:
        params = dict(variables["params"])
        for index in range(self.layers):
            name = f"recurrent_{index}"
            gates = enumerate(("update", "reset", "candidate"))
            params[name] = {gate: _one_gate(params[name], i) for i, gate in gates}
        super().load({**variables, "params": params})


def _one_gate(cell: Mapping[str, Any], index: int) -> dict[str, Any]:
    own = {name: np.split(value, 3, -1)[index] for name, value in cell.items()}
    kernel = np.concatenate([own.pop("hidden_kernel"), own.pop("input_kernel")])
    layers = {"layer0": {"kernel": kernel, "bias": own.pop("bias")}}
    for name, value in own.items():
        layer, leaf = name.split("_")
        layers.setdefault(layer, {})[leaf] = value
    return layers
