"""The multi-view autoencoders and their CNN baseline in PyTorch. Only training decodes."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin
from experiments.races.twins.spectra import Standardize, power
from jaxsz.models.stft_input import POWER_FLOOR


def _add_encoder(module: nn.Module, maps: tuple[int, ...], size: tuple[int, int]) -> int:
    """Adds the convolutions that `_encode` runs, and returns how many features they give."""
    for index, widths in enumerate(pairwise(maps)):
        module.add_module(f"conv{index}", nn.Conv2d(*widths, 3, padding=1))
    return maps[-1] * math.prod(side >> len(maps) - 1 for side in size)


def _encode(module: nn.Module, x: torch.Tensor, n_blocks: int) -> torch.Tensor:
    for index in range(n_blocks):
        x = functional.max_pool2d(getattr(module, f"conv{index}")(x), 2).relu_()
    return x.movedim(1, -1)


class _StftTwin(Twin):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, frame = model, round(model.frame_seconds * model.spec.sfreq)
        self.window, self.hop = torch.blackman_window(frame), model.frame_hop()
        self.size = (model.spec.n_times - frame) // self.hop + 1, frame // 2
        self.scale, self.norm = Standardize(self.size[1]), nn.BatchNorm1d(model.hidden)
        self.head = nn.Linear(model.hidden, model.spec.tasks[0][1])

    def unit_images(self, signal: torch.Tensor) -> torch.Tensor:
        image = power(signal, self.window, self.hop, self.size[1])
        return self.scale((image + POWER_FLOOR).log()).sigmoid()

    def detect(self, features: torch.Tensor) -> torch.Tensor:
        x = self.norm(self.dense(features)).relu()
        return self.head(functional.dropout(x, self.model.dropout, self.training))


class StftCNNTwin(_StftTwin):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        features = _add_encoder(self, (len(model.spec.channels), *model.filters), self.size)
        self.dense = nn.Linear(features, model.hidden, bias=False)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        maps = _encode(self, 4 * self.unit_images(signal) - 2, len(self.model.filters))
        return self.detect(maps.flatten(1))


class _ConvAutoencoder(nn.Module):
    def __init__(self, model: Any, maps: int, size: tuple[int, int]) -> None:
        super().__init__()
        self.n_blocks, widths = len(model.filters), (maps, *model.filters)
        features = _add_encoder(self, widths, size)
        self.to_code = nn.Linear(features, model.code, bias=False)
        self.norm, self.from_code = nn.BatchNorm1d(model.code), nn.Linear(model.code, features)
        for index, (narrow, wide) in enumerate(pairwise(widths)):
            self.add_module(f"deconv{index}", nn.Conv2d(wide, narrow, 3, padding=1))

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        maps = _encode(self, images, self.n_blocks)
        code = self.norm(self.to_code(maps.flatten(1))).relu()
        if not self.training:
            return code, None
        x = self.from_code(code).view(maps.shape).movedim(-1, 1)
        for index in reversed(range(self.n_blocks)):
            x = getattr(self, f"deconv{index}")(functional.interpolate(x.relu(), scale_factor=2))
        return code, x


class _DenoisingAutoencoder(nn.Module):
    def __init__(self, model: Any, maps: int, size: tuple[int, int]) -> None:
        super().__init__()
        widths = (maps * math.prod(size), *model.units, model.code)
        self.corrupt, self.layers = nn.Dropout(model.corruption), range(len(widths) - 1)
        for index, (wide, narrow) in enumerate(pairwise(widths)):
            self.register_parameter(f"kernel{index}", nn.Parameter(torch.zeros(wide, narrow)))
            self.register_parameter(f"decoder_bias{index}", nn.Parameter(torch.zeros(wide)))
            self.add_module(f"norm{index}", nn.BatchNorm1d(narrow))

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        images = images.movedim(1, -1)
        x = self.corrupt(images.flatten(1))
        for index in self.layers:
            x = getattr(self, f"norm{index}")(x @ getattr(self, f"kernel{index}")).relu()
        code = x
        if not self.training:
            return code, None
        for index in reversed(self.layers):
            weights = getattr(self, f"kernel{index}"), getattr(self, f"decoder_bias{index}")
            x = functional.linear(x, *weights)
            x = x.relu() if index else x
        return code, x.view(images.shape).movedim(-1, 1)


class MultiViewTwin(_StftTwin):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        kind = _ConvAutoencoder if model.kind == "conva" else _DenoisingAutoencoder
        n_channels = len(model.spec.channels)
        self.cross, self.intra = kind(model, n_channels, self.size), kind(model, 1, self.size)
        self.dense = nn.Linear((1 + n_channels) * model.code, model.hidden, bias=False)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return self.logits_and_penalty(signal)[0]

    def loss(self, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        logits, penalty = self.logits_and_penalty(inputs)
        return functional.cross_entropy(logits, labels) + penalty

    def logits_and_penalty(self, signal: torch.Tensor) -> tuple[torch.Tensor, Any]:
        model, target, penalty = self.model, self.unit_images(signal), 0.0
        images, n_channels = 4 * target - 2, target.shape[1]
        cross, whole = self.cross(images)
        intra, each = self.intra(images.reshape(-1, *self.size, 1).movedim(-1, 1))
        intra = intra.unflatten(0, target.shape[:2])
        if self.training:
            error = functional.binary_cross_entropy_with_logits
            penalty = error(whole, target) + error(each.view(target.shape), target)
            penalty = model.beta2 * penalty
            if model.kind == "ssda":
                penalty = penalty + model.sparsity * (cross.mean() + intra.mean())
            energy = (intra - intra.mean(0)).square().sum(-1)
            n_kept = int(model.alpha * n_channels + 0.5)
            kept = torch.zeros_like(energy).scatter(1, energy.topk(n_kept).indices, 1.0)
            intra = intra * (n_channels / n_kept * kept)[..., None]
        return self.detect(torch.cat([cross, intra.flatten(1)], 1)), penalty
