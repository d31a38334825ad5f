"""Temporal information enhancement (Peng et al. 2022, doi:10.1109/TNSRE.2022.3204540)."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz.layers.fusion import materialize
from jaxsz.layers.pooling import max_pool
from jaxsz.layers.randomness import row_keys
from jaxsz.layers.toeplitz import pad_axis

VARIANTS = ("none", "mean", "sum", "max", "enk", "avg-enk", "noise")


def sinusoidal_encoding(n_times: int, omega: jax.Array | float) -> jax.Array:
    """`sin(t / omega)` at even `t` and `cos(t / omega)` at odd `t`."""
    t = jnp.arange(n_times)
    return jnp.where(t % 2 == 0, jnp.sin(t / omega), jnp.cos(t / omega))


class Term(NamedTuple):
    """`weight * code[time] * signal[batch, time, channel]`.

    No signal stands for the sum of the input under the kernel. That is a linear filter, which a
    model can apply wherever it is cheapest.
    """

    weight: jax.Array
    code: jax.Array
    signal: jax.Array | None = None

    @property
    def gain(self) -> jax.Array:
        return self.weight * self.code


def _sliding_max(x: jax.Array, taps: int) -> jax.Array:
    """The maximum of `[batch, time, channel]` under a kernel that keeps the length."""
    x, width = pad_axis(x, 1, (taps - 1) // 2, taps // 2), 1
    while width < taps:  # Each pass up to doubles the window.
        reach = min(width, taps - width)
        x, width = jnp.maximum(x[:, :-reach], x[:, reach:]), width + reach
    return x


def _sum_under_taps(x: jax.Array, taps: int) -> jax.Array:
    batch, n_times, channels = x.shape
    groups = x[:, : n_times // taps * taps].reshape(batch, n_times // taps, taps, channels)
    # Unlike a reduction, a sum of two slices fuses with what comes after it.
    return groups[:, :, 0] + groups[:, :, 1] if taps == 2 else groups.sum(2)


class TIE(nn.Module):
    """The term `b * SE(t) * R[t]` that TIE adds to a convolution's output.

    Attributes:
        variant: What R is: the "mean", "sum" or "max" of the input under the kernel. "enk" and
            "avg-enk" have `SE(t) = t` with the sum and the mean. "noise" puts Gaussian noise in
            the term's place, in training only. "none" has no term.
        omega: The divisor of time in SE, which may be traced.
        sigma: The deviation of the noise, in units of the layer's input.
        axis_name: The mapped axis that the batch is split over.
    """

    variant: str
    omega: jax.Array | float
    sigma: jax.Array | float
    axis_name: str | None = None

    @nn.compact
    def term(self, x: jax.Array, taps: int, *, strided: bool, train: bool) -> Term | None:
        """The term for the input `x`, if there is one.

        The convolution has `taps` taps, and either keeps the length or has a stride of `taps`.
        """
        if self.variant not in VARIANTS:
            raise ValueError(f"tie={self.variant!r} must be one of {', '.join(VARIANTS)}")
        if isinstance(self.omega, int | float) and self.omega <= 0:
            raise ValueError(f"omega={self.omega} must be positive")
        if self.variant == "none" or (self.variant == "noise" and not train):
            return None
        n_times = x.shape[1] // taps if strided else x.shape[1]
        if self.variant == "noise":
            keys = row_keys(self.make_rng("dropout"), len(x), self.axis_name)
            noise = jax.vmap(lambda key: jax.random.normal(key, (n_times, x.shape[2])))(keys)
            return Term(jnp.float32(self.sigma), jnp.ones(n_times), noise.astype(x.dtype))
        weight = self.param("b", nn.initializers.zeros, (1,))[0]
        if self.variant in ("enk", "avg-enk"):
            code = jnp.arange(n_times, dtype=jnp.float32)
        else:
            code = sinusoidal_encoding(n_times, self.omega)
        if self.variant == "max":
            x = materialize(x)  # The gradient of a maximum looks for exactly equal values.
            return Term(weight, code, max_pool(x, taps) if strided else _sliding_max(x, taps))
        return Term(weight / taps if self.variant in ("mean", "avg-enk") else weight, code)

    def __call__(self, out: jax.Array, x: jax.Array, taps: int, *, train: bool) -> jax.Array:
        """Adds the term to `out`, the convolution of `x` with `taps` taps and that stride."""
        term = self.term(x, taps, strided=True, train=train)
        if term is None:
            return out
        signal = _sum_under_taps(x, taps) if term.signal is None else term.signal
        return out + term.gain[:, None].astype(out.dtype) * signal
