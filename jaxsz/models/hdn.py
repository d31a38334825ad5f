"""The hybrid deep network (Cao et al. 2021, doi:10.3389/fnins.2021.760987)."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.convolution import Taps
from jaxsz.layers.norm import BatchNorm
from jaxsz.layers.recurrent import LSTM, DeepGRU
from jaxsz.models.base import Model, Output, Stage

_CELLS = ("paper", "lstm")


class _SEResBlock(nn.Module):
    """Two convolutions, a gate on each map, a skip connection, and a halving of time."""

    features: int
    taps: int
    squeeze: int
    axis_name: str | None

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        y = nn.relu(self._norm("norm0")(self._conv(x, self.taps, "conv0"), train=train))
        y = self._conv(y, self.taps, "conv1")
        scale, shift = self._norm("norm1").scale_and_shift(y, train=train)
        hidden = nn.relu(nn.Dense(self.squeeze, name="squeeze")(ops.max_over_time(y, scale, shift)))
        gate = nn.sigmoid(nn.Dense(self.features, name="excite")(hidden))
        y = ops.gate_and_pool(y, scale, shift, gate)
        skip = x if x.shape[-1] == self.features else self._conv(x, 1, "skip")
        return ops.average_pool(nn.relu(y + skip), 2).astype(x.dtype)

    def _conv(self, x: jax.Array, taps: int, name: str) -> jax.Array:
        return ops.convolve(x, Taps(self.features, taps, False, name=name)(x.shape[-1])[0])

    def _norm(self, name: str) -> BatchNorm:
        return BatchNorm(axis_name=self.axis_name, name=name)


class _ShortTerm(nn.Module):
    """From segments `[batch, time, channel]` to float32 `[batch, feature]`."""

    filters: tuple[int, ...]
    kernels: tuple[int, ...]
    squeeze: int
    axis_name: str | None
    remat: bool

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool) -> jax.Array:
        block = nn.remat(_SEResBlock, static_argnums=2) if self.remat else _SEResBlock
        for index, (maps, taps) in enumerate(zip(self.filters, self.kernels, strict=True)):
            x = block(maps, taps, self.squeeze, self.axis_name, name=f"block{index}")(x, train)
        return x.mean(1, dtype=jnp.float32)


class _Classifier(nn.Module):
    width: int
    hidden_layers: int
    n_classes: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for index in range(self.hidden_layers):
            x = nn.relu(nn.Dense(self.width, name=f"dense{index}")(x))
        return nn.Dense(self.n_classes, name="logits")(x)


class HDN(Model):
    """An SE-ResNet on each segment of the input, then a recurrent stack over the segments.

    The stage "short" trains the SE-ResNet on the last segment, which is the labelled one. The
    stage "long" freezes it, so its features are `encode`'s and are computed once a segment.

    Attributes:
        segment_seconds: The length of a segment. The input is a whole number of them.
        filters: The maps of each SE-Res block.
        kernels: The length of each block's convolutions.
        squeeze: The hidden width of each block's gate.
        cell: "paper" for the GRU with deep gates, or "lstm".
        gate_layers: The dense layers in each gate of the paper's cell.
        recurrent_layers: Each halves the number of segments. 0 leaves the SE-ResNet alone.
        width: Of the recurrent layers and of the classifiers' hidden layers.
        short_share: The share of the training steps that go to the first stage.
        unit_microvolts: What the input is divided by.
    """

    segment_seconds: float = 2.0
    filters: tuple[int, ...] = (20, 40, 80, 160, 160)
    kernels: tuple[int, ...] = (16, 8, 5, 3, 3)
    squeeze: int = 20
    cell: str = "paper"
    gate_layers: int = 4
    recurrent_layers: int = 3
    width: int = 64
    short_share: float = 0.5
    unit_microvolts: float = 50.0

    def setup(self) -> None:
        self._check()
        n_classes = self.spec.tasks[0][1]
        self.short = _ShortTerm(
            self.filters, self.kernels, self.squeeze, self.axis_name, self.remat
        )
        self.short_head = _Classifier(self.width, 1, n_classes)
        self.recurrent = [
            LSTM(self.width, self.dtype)
            if self.cell == "lstm"
            else DeepGRU(self.width, self.gate_layers, self.dtype)
            for _ in range(self.recurrent_layers)
        ]
        self.head = _Classifier(self.width, 2, n_classes)

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        samples = self._segment_samples()
        if self._short_only():
            return eeg[:, -samples:]
        segments = eeg[:, : eeg.shape[1] // samples * samples].reshape(-1, samples, eeg.shape[2])
        return self._embed(segments, train=False).reshape(eeg.shape[0], -1, self.filters[-1])

    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        task = self.spec.tasks[0][0]
        if self._short_only():
            embedding = self._embed(features, train=train)
            return Output({task: self.short_head(embedding)}, embedding)
        if self.is_initializing():  # The first stage trains it from these same variables.
            self.short_head(features[:, -1])
        for layer in self.recurrent:
            features = layer(features)
            if features.shape[1] > 1:  # Of an odd number, the oldest segment is the one to lose.
                features = ops.average_pool(features[:, features.shape[1] % 2 :], 2)
        embedding = features.mean(1, dtype=jnp.float32)
        return Output({task: self.head(embedding)}, embedding)

    @nn.nowrap
    def frame_hop(self) -> int | None:
        return None if self._short_only() else self._segment_samples()

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        if not self.recurrent_layers:
            return (Stage(),)
        long_term = (*(f"recurrent_{index}" for index in range(self.recurrent_layers)), "head")
        return (
            Stage("short", self.short_share, long_term),
            Stage("long", 1 - self.short_share, ("short", "short_head")),
        )

    @nn.nowrap
    def _embed(self, segments: jax.Array, *, train: bool) -> jax.Array:
        return self.short((segments / self.unit_microvolts).astype(self.dtype), train=train)

    @nn.nowrap
    def _short_only(self) -> bool:
        return self.stage == "short" or not self.recurrent_layers

    @nn.nowrap
    def _segment_samples(self) -> int:
        return round(self.segment_seconds * self.spec.sfreq)

    @nn.nowrap
    def _check(self) -> None:
        if self.cell not in _CELLS:
            raise ValueError(f"cell={self.cell!r} must be one of {', '.join(_CELLS)}")
        if not self.filters or len(self.filters) != len(self.kernels):
            raise ValueError(f"filters={self.filters} and kernels={self.kernels} must pair up")
        if not 0 < self.short_share < 1:
            raise ValueError(f"short_share={self.short_share} must lie between 0 and 1")
        if self.gate_layers < 1:
            raise ValueError(f"gate_layers={self.gate_layers} must be at least 1")
        samples, least = self._segment_samples(), 2 ** len(self.filters)
        if samples < least:
            raise ValueError(
                f"{len(self.filters)} blocks need segments of {least} samples, not {samples}; "
                "raise model.segment_seconds"
            )
        if self.spec.n_times % samples:
            raise ValueError(
                f"the input's {self.spec.n_times} samples are no whole number of segments of "
                f"{samples}; make data.before_seconds + data.window_seconds a multiple of "
                "model.segment_seconds"
            )
