"""Temporal information enhancement (Peng et al. 2022, doi:10.1109/TNSRE.2022.3204540)."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.randomness import row_keys
from jaxsz.ops import Term

VARIANTS = ("none", "mean", "sum", "max", "enk", "avg-enk", "noise")


def sinusoidal_encoding(n_times: int, omega: jax.Array | float) -> jax.Array:
    """`sin(t / omega)` at even `t` and `cos(t / omega)` at odd `t`."""
    t = jnp.arange(n_times)
    return jnp.where(t % 2 == 0, jnp.sin(t / omega), jnp.cos(t / omega))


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
            return Term(jnp.full(n_times, self.sigma, jnp.float32), noise.astype(x.dtype))
        weight = self.param("b", nn.initializers.zeros, (1,))[0]
        if self.variant in ("enk", "avg-enk"):
            code = jnp.arange(n_times, dtype=jnp.float32)
        else:
            code = sinusoidal_encoding(n_times, self.omega)
        if self.variant == "max":
            return Term(weight * code, (ops.max_pool if strided else ops.sliding_max)(x, taps))
        return Term((weight / taps if self.variant in ("mean", "avg-enk") else weight) * code)

    def __call__(self, out: jax.Array, x: jax.Array, taps: int, *, train: bool) -> jax.Array:
        """Adds the term to `out`, the convolution of `x` with `taps` taps and that stride."""
        term = self.term(x, taps, strided=True, train=train)
        if term is None:
            return out
        signal = taps * ops.average_pool(x, taps) if term.signal is None else term.signal
        return out + term.gain[:, None].astype(out.dtype) * signal
