"""DSMN-ESS in PyTorch, with both tasks. Like ours, it pools before the activation."""

import math
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from experiments.races.twins.base import Twin
from experiments.races.twins.spectra import Standardize, power
from jaxsz.config.schema import Loss
from jaxsz.models.dsmn import SIGNAL_KNEE
from jaxsz.models.stft_input import POWER_FLOOR


class _Block(nn.Module):
    def __init__(self, model: Any, index: int) -> None:
        super().__init__()
        signal, spectral = (model.lstm_width, *model.signal_filters), (1, *model.spectral_filters)
        self.signal = nn.Conv2d(*signal[index : index + 2], 3, padding=1)
        self.spectral = nn.Conv3d(*spectral[index : index + 2], 3, padding=1)
        n_channels = len(model.spec.channels)
        self.widen = nn.Linear(n_channels, model.expansion * n_channels)
        self.narrow = nn.Linear(model.expansion * n_channels, n_channels)

    def forward(self, rows: torch.Tensor, volume: torch.Tensor) -> tuple[torch.Tensor, ...]:
        rows = functional.max_pool2d(self.signal(rows), (1, 2)).tanh()
        volume = functional.max_pool3d(self.spectral(volume), (1, 2, 2)).tanh()
        weights = self.narrow(self.widen(rows.mean((1, 3))).relu()).sigmoid()
        return rows, volume * weights[:, None, :, None, None]


class DSMNTwin(Twin):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.n_blocks = model, len(model.signal_filters)
        self.scale = Standardize(model.image[1])
        self.lstm = nn.LSTM(model.lstm_frame, model.lstm_width, batch_first=True)
        for index in range(self.n_blocks):
            self.add_module(f"block{index}", _Block(model, index))
        features = model.spec.n_times // model.lstm_frame * model.signal_filters[-1]
        features += math.prod(model.image) * model.spectral_filters[-1] >> self.n_blocks
        rows = math.ceil(len(model.spec.channels) / model.channel_pool)
        features = rows * (features >> self.n_blocks)
        for index, (_, classes) in enumerate(model.spec.tasks):
            self.add_module(f"branch{index}", nn.Linear(features, model.hidden[0]))
            self.add_module(f"hidden{index}", nn.Linear(*model.hidden))
            self.add_module(f"head{index}", nn.Linear(model.hidden[1], classes))

    def spectrograms(self, signal: torch.Tensor) -> torch.Tensor:
        model, n_times = self.model, signal.shape[-1]
        hop, frame = n_times // model.image[0], round(model.frame_seconds * model.spec.sfreq)
        extra = (model.image[0] - 1) * hop + frame - n_times
        padded = functional.pad(signal, (extra // 2, extra - extra // 2), "reflect")
        last_bin = int(model.max_hz * frame / model.spec.sfreq)
        image = power(padded, torch.hamming_window(frame), hop, last_bin)
        image = functional.interpolate(image, model.image, mode="bilinear", antialias=True)
        return self.scale((image + POWER_FLOOR).log())

    def both_logits(self, signal: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        signal = signal - signal.mean(-1, keepdim=True)
        volume = self.spectrograms(signal)[..., None].movedim(-1, 1)
        frames = (
            (signal / SIGNAL_KNEE).asinh().flatten(0, 1).unflatten(1, (-1, self.lstm.input_size))
        )
        rows = self.lstm(frames)[0].unflatten(0, signal.shape[:2]).movedim(-1, 1)
        for index in range(self.n_blocks):
            rows, volume = getattr(self, f"block{index}")(rows, volume)
        fused = torch.cat([x.movedim(1, -1).flatten(2) for x in (rows, volume)], -1)
        fused = functional.max_pool2d(fused, (self.model.channel_pool, 1), ceil_mode=True)
        main, second = self.branch0(fused.flatten(1)), self.branch1(fused.flatten(1))
        main = main + second.relu().softmax(-1) * second
        return (
            self.head0(self.hidden0(main.relu()).relu()),
            self.head1(self.hidden1(second.relu()).relu()),
        )

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return self.both_logits(signal)[0]

    def loss(self, inputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        main, second = self.both_logits(inputs)
        scores = main.softmax(-1)[:, 1]
        differences = scores[labels == 1, None] - scores[labels == 0]
        ranking = (Loss.margin - differences).relu().tanh().mean()
        return torch.lerp(ranking, functional.cross_entropy(second, labels), Loss.alpha)
