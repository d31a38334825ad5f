"""EEGNet (Lawhern et al. 2018, doi:10.1088/1741-2552/aace8c), with or without TIE."""

from functools import partial
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.initializers import glorot
from jaxsz.layers.norm import BatchNorm
from jaxsz.layers.randomness import Dropout
from jaxsz.layers.tie import TIE
from jaxsz.models.base import Model, Output, Variables

_SPAN = 4 * 8
"""The samples that the two pools make into one."""


def _limit_norm(weights: jax.Array, limit: float, axis: int) -> jax.Array:
    norm = jnp.linalg.norm(weights, axis=axis, keepdims=True)
    return weights * (limit / jnp.maximum(norm, limit)) if limit else weights


class EEGNet(Model):
    """Temporal filters, spatial filters, a separable convolution and a dense layer.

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
        """The comments are the rows of Lawhern's table, with each output as `time × maps`."""
        self._check_settings()
        f1, d, f2, channels = self.temporal_filters, self.depth, self.features, features.shape[2]
        eeg = features / self.unit_microvolts  # Input: T × C

        # Block 1
        taps = round(self.kernel_seconds * self.spec.sfreq)
        tie = TIE(self.tie, self.omega, self.sigma, self.axis_name, name="tie")
        x, offset = ops.filter_normalise_mix(
            eeg,
            # Conv2D, F1 filters of (1, 64), same, linear: T × C × F1
            temporal=self.param("temporal", glorot(taps, taps * f1), (f1, taps)),
            # Peng et al. add TIE's term here.
            term=tie.term(eeg, taps, strided=False, train=train),
            # BatchNorm
            normalise=partial(self._norm("norm1").affine, f1),
            # DepthwiseConv2D, D * F1 filters of (C, 1), valid, linear: T × (D * F1)
            spatial=self.param("spatial", glorot(channels * f1, channels * d), (f1, d, channels)),
            train=train,
            dtype=self.dtype,
        )
        # BatchNorm, of x + offset
        scale, shift = self._norm("norm2").scale_and_shift(x, train=train, offset=offset)
        # Activation, and AveragePool2D (1, 4): T // 4 × (D * F1)
        x = ops.activate_and_average(x, scale, shift, 4)
        x = self._dropout(x, _SPAN // 4, train=train)  # Dropout

        # Block 2
        maps, taps = d * f1, self.separable_taps
        depthwise = self.param("depthwise", glorot(taps * maps, taps), (maps, taps))
        pointwise = self.param("pointwise", glorot(maps, f2), (f2, maps))
        x = ops.convolve(x, depthwise.T[:, None])  # SeparableConv2D, (1, 16), same, linear,
        x = x @ pointwise.T.astype(x.dtype)  # and its F2 filters: T // 4 × F2
        scale, shift = self._norm("norm3").scale_and_shift(x, train=train)  # BatchNorm
        # Activation, and AveragePool2D (1, 8): T // 32 × F2
        x = ops.activate_and_average(x, scale, shift, 8)
        x = self._dropout(x, 1, train=train)  # Dropout
        embedding = x.mT.reshape(x.shape[0], -1).astype(jnp.float32)  # Flatten: F2 * (T // 32)

        # Classifier: Dense. The loss applies the softmax, and `constrain` both max norms.
        task, n_classes = self.spec.tasks[0]
        head = nn.Dense(n_classes, kernel_init=nn.initializers.glorot_uniform(), name="head")
        return Output({task: head(embedding)}, embedding)

    @nn.nowrap
    def constrain(self, params: Variables) -> Variables:
        head = params["head"]
        return {
            **params,
            "spatial": _limit_norm(params["spatial"], self.spatial_max_norm, -1),
            "head": {**head, "kernel": _limit_norm(head["kernel"], self.dense_max_norm, -2)},
        }

    def _norm(self, name: str) -> BatchNorm:
        return BatchNorm(self.momentum, 1e-3, axis_name=self.axis_name, name=name)

    def _dropout(self, x: jax.Array, per_span: int, *, train: bool) -> jax.Array:
        """Any numbering of the elements would do, but another would give a seed other masks."""
        span, within = jnp.divmod(jnp.arange(x.shape[1])[:, None], per_span)
        n_spans = -(-self.spec.n_times // _SPAN)
        places = (jnp.arange(x.shape[2]) * per_span + within) * n_spans + span
        return Dropout(self.dropout, self.axis_name)(x, train=train, places=places)

    def _check_settings(self) -> None:
        if self.spec.n_times < _SPAN:
            raise ValueError(
                f"EEGNet needs windows of at least {_SPAN} samples, "
                f"not {self.spec.n_times}; raise data.window_seconds"
            )
        if round(self.kernel_seconds * self.spec.sfreq) < 1:
            raise ValueError(f"kernel_seconds={self.kernel_seconds} is less than one sample")
