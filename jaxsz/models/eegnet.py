"""EEGNet (Lawhern et al. 2018, doi:10.1088/1741-2552/aace8c), with or without TIE."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz.layers.activations import elu
from jaxsz.layers.fusion import materialize
from jaxsz.layers.initializers import glorot
from jaxsz.layers.moments import filtered_moments
from jaxsz.layers.norm import BatchNorm
from jaxsz.layers.pooling import average_pool
from jaxsz.layers.randomness import Dropout
from jaxsz.layers.tie import TIE
from jaxsz.layers.toeplitz import filter_blocks, gained, mix_and_filter, mix_maps, to_blocks
from jaxsz.models.base import Model, Output, Variables

_POOLS = (4, 8)
_BLOCK = _POOLS[0] * _POOLS[1]


def _limit_norm(weights: jax.Array, limit: float, axis: int) -> jax.Array:
    norm = jnp.linalg.norm(weights, axis=axis, keepdims=True)
    return weights * (limit / jnp.maximum(norm, limit)) if limit else weights


class EEGNet(Model):
    """Temporal filters, spatial filters, a separable convolution and a dense layer.

    Everything before the first ELU is linear in the input once the statistics are known. So the
    spatial filters run first, and the `[batch, time, channel, filter]` tensor never exists.

    Attributes:
        tie: The TIE variant on the temporal convolution; see `jaxsz.layers.tie.TIE`.
        omega: TIE's divisor of time.
        sigma: The deviation for `tie="noise"`, in units of `unit_microvolts`.
        temporal_filters: F1.
        depth: D, the spatial filters for each temporal one.
        features: F2, the maps of the separable convolution.
        kernel_seconds: The length of the temporal filters.
        separable_taps: The length of the separable convolution.
        dropout: The rate after each pooling.
        momentum: Of the batch normalisations.
        spatial_max_norm: The limit on each spatial filter's norm; 0 for none.
        dense_max_norm: The limit on each class's weights; 0 for none.
        unit_microvolts: What the input is divided by.
    """

    tie: str = "none"
    omega: float = 32.0
    sigma: float = 0.1
    temporal_filters: int = 8
    depth: int = 2
    features: int = 16
    kernel_seconds: float = 0.5
    separable_taps: int = 16
    dropout: float = 0.5
    momentum: float = 0.99
    spatial_max_norm: float = 1.0
    dense_max_norm: float = 0.25
    unit_microvolts: float = 50.0

    traced: ClassVar[tuple[str, ...]] = ("omega", "sigma")

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        if self.spec.n_times < _BLOCK:
            raise ValueError(
                f"EEGNet needs windows of at least {_BLOCK} samples, "
                f"not {self.spec.n_times}; raise data.window_seconds"
            )
        maps, taps = self.temporal_filters * self.depth, self.separable_taps
        # From here on the signals are in the blocks of `jaxsz.layers.toeplitz`.
        x = self._pool_and_drop(self._first_block(features, train=train), _POOLS[0], train=train)
        real = self._real_samples(x)
        x = x if real is None else jnp.where(real, x, 0)
        depthwise = self.param("depthwise", glorot(taps * maps, taps), (maps, taps))
        pointwise = self.param("pointwise", glorot(maps, self.features), (self.features, maps))
        x = mix_maps(pointwise, filter_blocks(x, depthwise, self._n_blocks()))
        x = self._norm("norm3")(x, train=train, where=real)
        x = self._pool_and_drop(x, _POOLS[1], train=train)
        x = x.reshape(self.features, -1, self._n_blocks())[..., : self.spec.n_times // _BLOCK]
        embedding = x.swapaxes(0, 1).reshape(features.shape[0], -1).astype(jnp.float32)
        task, n_classes = self.spec.tasks[0]
        head = nn.Dense(n_classes, kernel_init=nn.initializers.glorot_uniform(), name="head")
        return Output({task: head(embedding)}, embedding)

    def _n_blocks(self) -> int:
        return -(-self.spec.n_times // _BLOCK)

    def _real_samples(self, x: jax.Array) -> jax.Array | None:
        """Marks the samples of blocks `x` that are no filling, unless all of them are."""
        _, phases, columns = x.shape
        if self.spec.n_times % _BLOCK == 0:
            return None
        time = jnp.arange(columns) % self._n_blocks() * phases + jnp.arange(phases)[:, None]
        return time[None] < self.spec.n_times * phases // _BLOCK

    def _norm(self, name: str) -> BatchNorm:
        return BatchNorm(self.momentum, 1e-3, axis=0, axis_name=self.axis_name, name=name)

    def _first_block(self, eeg: jax.Array, *, train: bool) -> jax.Array:
        """Temporal filters, TIE, normalisation, spatial filters, normalisation."""
        n_channels = eeg.shape[2]
        filters, taps = self.temporal_filters, round(self.kernel_seconds * self.spec.sfreq)
        if taps < 1:
            raise ValueError(f"kernel_seconds={self.kernel_seconds} is less than one sample")
        temporal = self.param("temporal", glorot(taps, taps * filters), (filters, taps))
        spatial = self.param(
            "spatial",
            glorot(n_channels * filters, n_channels * self.depth),
            (filters, self.depth, n_channels),
        )
        # Dividing the filters by the unit spares a pass over the input.
        temporal = temporal / self.unit_microvolts
        sigma = self.sigma * self.unit_microvolts
        tie = TIE(self.tie, self.omega, sigma, self.axis_name, name="tie")
        if term := tie.term(eeg, taps, strided=False, train=train):
            term = term._replace(weight=term.weight / self.unit_microvolts)
        moments = filtered_moments(eeg, temporal, term) if train else None
        scale, shift = self._norm("norm1").affine(filters, moments)

        mixing, per_map = spatial.reshape(-1, n_channels), jnp.repeat(temporal, self.depth, axis=0)
        gain = (term.weight, term.code) if term and term.signal is None else None
        x = mix_and_filter(eeg.astype(self.dtype), _BLOCK, mixing, per_map, gain)
        if term and term.signal is not None:
            signal = to_blocks(term.signal.astype(self.dtype), _BLOCK, mixing)
            x += gained(term.weight, term.code, signal, eeg.shape[0])
        return self._norm("norm2")(
            x,
            train=train,
            gain=jnp.repeat(scale, self.depth),
            offset=(shift[:, None] * spatial.sum(-1)).ravel(),
            where=self._real_samples(x),
        )

    def _pool_and_drop(self, x: jax.Array, size: int, *, train: bool) -> jax.Array:
        x = average_pool(elu(x), size)
        if not train:
            return x
        windows = x.reshape(*x.shape[:2], -1, self._n_blocks())
        kept = Dropout(self.dropout, self.axis_name, 2)(jnp.ones_like(windows), train=True)
        return x * materialize(kept.reshape(x.shape))

    @nn.nowrap
    def constrain(self, params: Variables) -> Variables:
        head = params["head"]
        return {
            **params,
            "spatial": _limit_norm(params["spatial"], self.spatial_max_norm, -1),
            "head": {**head, "kernel": _limit_norm(head["kernel"], self.dense_max_norm, -2)},
        }
