"""Cross-modal attention in PyTorch, with DenseNet in torchvision's order."""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin
from experiments.races.twins.spectra import Standardize
from jaxsz.features import cwt, log_scales, tqwt
from jaxsz.layers.densenet import IMAGENET_DEVIATION, IMAGENET_MEAN
from jaxsz.models.crossmodal import MAGNITUDE_FLOOR, SUBBAND_KNEE


def _add_unit(stack: nn.Sequential, suffix: str, maps: int, features: int, taps: int) -> None:
    stack.add_module(f"norm{suffix}", nn.BatchNorm2d(maps))
    stack.add_module(f"relu{suffix}", nn.ReLU(inplace=True))
    stack.add_module(f"conv{suffix}", nn.Conv2d(maps, features, taps, 1, taps // 2, bias=False))


class _DenseBlock(nn.Module):
    def __init__(self, maps: int, layers: int, growth: int) -> None:
        super().__init__()
        for index in range(layers):
            self.add_module(f"denselayer{index + 1}", layer := nn.Sequential())
            _add_unit(layer, "1", maps + index * growth, 4 * growth, 1)
            _add_unit(layer, "2", 4 * growth, growth, 3)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        maps = [x]
        for layer in self.children():
            maps.append(layer(torch.cat(maps, 1)))
        return torch.cat(maps, 1)


def _densenet(blocks: tuple[int, ...], growth: int) -> nn.Sequential:
    stack, maps = nn.Sequential(), 2 * growth
    stack.add_module("conv0", nn.Conv2d(3, maps, 7, 2, 3, bias=False))
    stack.add_module("norm0", nn.BatchNorm2d(maps))
    stack.add_module("relu0", nn.ReLU(inplace=True))
    stack.add_module("pool0", nn.MaxPool2d(3, 2, 1))
    for number, layers in enumerate(blocks, 1):
        stack.add_module(f"denseblock{number}", _DenseBlock(maps, layers, growth))
        maps += layers * growth
        if number < len(blocks):
            stack.add_module(f"transition{number}", transition := nn.Sequential())
            _add_unit(transition, "", maps, maps // 2, 1)
            transition.add_module("pool", nn.AvgPool2d(2))
            maps //= 2
    stack.add_module("norm5", nn.BatchNorm2d(maps))
    return stack


def _subband_cnn(model: Any, length: int) -> nn.Sequential:
    stack = nn.Sequential()
    for index, taps in enumerate(model.kernels):
        if index == len(model.kernels) - 1:
            stack.add_module("pool", nn.AvgPool1d(model.pool))
            length //= model.pool
        stack.add_module(
            f"conv{index}", nn.Conv1d(model.filters if index else 1, model.filters, taps)
        )
        stack.add_module(f"relu{index}", nn.ReLU(inplace=True))
        length -= taps - 1
    stack.add_module("flatten", _FlattenByTime())
    stack.add_module("dense", nn.Linear(length * model.filters, model.tokens * model.token_width))
    return stack


class _FlattenByTime(nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.transpose(1, 2).flatten(1)


class _Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query_key_value = nn.Parameter(torch.zeros(width, 3 * width))
        self.output = nn.Parameter(torch.zeros(width, width))

    def project(self, tokens: torch.Tensor) -> torch.Tensor:
        projected = functional.layer_norm(tokens, tokens.shape[-1:]) @ self.query_key_value
        return projected.unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)

    def forward(self, modalities: torch.Tensor) -> torch.Tensor:
        attend, fused = functional.scaled_dot_product_attention, modalities[0]
        for modality in modalities[1:]:
            ours, theirs = self.project(fused), self.project(modality)
            both = attend(ours[0], theirs[1], theirs[2]) + attend(theirs[0], ours[1], ours[2])
            fused = fused + modality + both.transpose(1, 2).flatten(2) @ self.output
        return fused / len(modalities)


class CrossModalTwin(Twin):
    """The wavelet filters are the impulse responses of ours, since PyTorch has neither."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, length, width = model, model.frame_hop(), model.tokens * model.token_width
        bands = tqwt(np.eye(length), q=model.q, redundancy=model.redundancy, levels=model.levels)
        self.tqwt = torch.tensor(np.hstack(bands))
        scales = log_scales(model.low_hz, model.high_hz, model.image[1], model.spec.sfreq)
        self.n_fft = 64 * -(-2 * length // 64)
        responses = torch.tensor(np.asarray(cwt(np.arange(self.n_fft) == length, scales)))
        self.wavelets = torch.fft.rfft(responses.roll(-length, -1))
        self.scale = Standardize(model.image[1])
        self.mean, self.deviation = map(torch.tensor, (IMAGENET_MEAN, IMAGENET_DEVIATION))
        self.subbands = _subband_cnn(model, self.tqwt.shape[1])
        self.densenet = _densenet(model.blocks, model.growth)
        self.attention, self.norm = _Attention(model.token_width, model.heads), nn.LayerNorm(width)
        self.lstm = nn.LSTM(width, model.hidden, batch_first=True)
        self.head = nn.Linear(model.hidden, model.spec.tasks[0][1])

    def images(self, segments: torch.Tensor) -> torch.Tensor:
        spectrum = torch.fft.rfft(segments, self.n_fft)[:, None] * self.wavelets
        image = torch.fft.irfft(spectrum)[:, None, :, : segments.shape[1]].abs()
        image = functional.interpolate(
            image, self.model.image[::-1], mode="bilinear", antialias=True
        )
        grey = self.scale((image[:, 0].mT + MAGNITUDE_FLOOR).log()).sigmoid()
        colour = (grey[..., None] - self.mean) / self.deviation
        return colour.contiguous().movedim(-1, 1)

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        model, (batch, n_channels, _) = self.model, signal.shape
        segments = signal.transpose(0, 1).reshape(-1, len(self.tqwt))
        segments = segments - segments.mean(-1, keepdim=True)
        views = [
            self.subbands((segments @ self.tqwt / SUBBAND_KNEE).asinh()[:, None]),
            self.densenet(self.images(segments)).relu().mean((2, 3)),
        ]
        views = [view.view(n_channels, -1, model.tokens, model.token_width) for view in views]
        fused = self.attention(torch.stack(views, 1).flatten(0, 1))
        return self.head(self.lstm(self.norm(fused.view(batch, model.segments, -1)))[0][:, -1])
