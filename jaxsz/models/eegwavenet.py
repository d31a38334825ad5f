"""EEGWaveNet (Thuwajit et al. 2022, doi:10.1109/TII.2021.3133307), with or without TIE."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.convolution import Taps
from jaxsz.layers.initializers import uniform_by_fan
from jaxsz.layers.norm import BatchNorm
from jaxsz.layers.tie import TIE
from jaxsz.models.base import Model, Output

_HALVINGS = 6
_TAPS = 4
_MIN_SAMPLES = 2**_HALVINGS * (2 * _TAPS - 1)


class _Branch(nn.Module):
    """Two convolutions and the mean over time, for one scale."""

    features: int
    axis_name: str | None

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        for index in range(2):
            kernel, bias = Taps(self.features, _TAPS, name=f"conv{index}")(x.shape[-1])
            norm = BatchNorm(axis_name=self.axis_name, name=f"norm{index}")
            x = ops.convolve(x, kernel, "VALID")
            x = norm(x, train=train, offset=bias)
            x = nn.leaky_relu(x)
        return x.mean(1, dtype=jnp.float32)


class EEGWaveNet(Model):
    """Six learned halvings of each channel, and a small network on each of the last five.

    Attributes:
        tie: The TIE variant on every halving; see `jaxsz.layers.tie.TIE`.
        omega: TIE's divisor of time.
        sigma: The deviation for `tie="noise"`, in units of `unit_microvolts`.
        features: The maps of each branch.
        unit_microvolts: What the input is divided by.
    """

    tie: str = "none"
    omega: float = 32.0
    sigma: float = 0.1
    features: int = 32
    unit_microvolts: float = 1.0

    traced: ClassVar[tuple[str, ...]] = ("omega", "sigma")

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        if self.spec.n_times < _MIN_SAMPLES:
            raise ValueError(
                f"EEGWaveNet needs windows of at least {_MIN_SAMPLES} samples, "
                f"not {self.spec.n_times}; raise data.window_seconds or data.sfreq"
            )
        branch = nn.remat(_Branch, static_argnums=2) if self.remat else _Branch
        x, scales = (features / self.unit_microvolts).astype(self.dtype), []
        for level in range(_HALVINGS):
            x = self._halve(x, level, train=train)
            if level:
                scales.append(branch(self.features, self.axis_name, name=f"scale{level}")(x, train))
        embedding = jnp.concatenate(scales, -1)
        task, n_classes = self.spec.tasks[0]
        hidden = nn.leaky_relu(self._dense(embedding, 64, "dense0"))
        hidden = nn.sigmoid(self._dense(hidden, 32, "dense1"))
        return Output({task: self._dense(hidden, n_classes, "head")}, embedding)

    def _halve(self, x: jax.Array, level: int, *, train: bool) -> jax.Array:
        """A depthwise convolution of two taps and stride two."""
        kernel, bias = Taps(x.shape[2], 2, name=f"halve{level}")(1)
        out = ops.convolve(x, kernel, "VALID", stride=2) + bias.astype(x.dtype)
        tie = TIE(self.tie, self.omega, self.sigma, self.axis_name, name=f"tie{level}")
        return tie(out, x, 2, train=train)

    def _dense(self, x: jax.Array, features: int, name: str) -> jax.Array:
        init = uniform_by_fan(x.shape[-1])
        return nn.Dense(features, kernel_init=init, bias_init=init, name=name)(x)
