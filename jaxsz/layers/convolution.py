"""Convolutions of `[batch, *size, map]`, and their parameters."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.initializers import uniform_by_fan


class Taps(nn.Module):
    """The `kernel` and `bias` of a convolution in time, for `ops.convolve`.

    Attributes:
        features: The output maps.
        taps: The kernel's length.
        use_bias: Whether there is a bias; without one, zeros stand in for it.
        kernel_init: By default PyTorch's, as for the bias.
    """

    features: int
    taps: int
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer | None = None

    @nn.compact
    def __call__(self, inputs: int) -> tuple[jax.Array, jax.Array]:
        default = uniform_by_fan(self.taps * inputs)
        shape = (self.taps, inputs, self.features)
        kernel = self.param("kernel", self.kernel_init or default, shape)
        if not self.use_bias:
            return kernel, jnp.zeros(self.features)
        return kernel, self.param("bias", default, (self.features,))


class PoolingConv(nn.Module):
    """A convolution of 3 taps an axis that keeps the size, an activation, and a max pool.

    Attributes:
        features: The output maps.
        activation: A function that never falls.
        window: The pool over the last two axes before the maps, 1 or 2 for each. It rounds an odd
            size up.
    """

    features: int
    activation: Callable[[jax.Array], jax.Array]
    window: tuple[int, int] = (2, 2)
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        weights = _weights(self, x)
        return ops.convolve_and_pool(x.astype(self.dtype), *weights, self.activation, self.window)


class UnpoolingConv(nn.Module):
    """Repeats every pixel of an image 2 × 2 times, then convolves 3 × 3 and keeps that size."""

    features: int
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kernel, bias = _weights(self, x)
        return ops.unpool_and_convolve(x.astype(self.dtype), kernel) + bias.astype(self.dtype)


def _weights(layer: PoolingConv | UnpoolingConv, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    shape = (*(3,) * (x.ndim - 2), x.shape[-1], layer.features)
    kernel = layer.param("kernel", nn.initializers.lecun_normal(), shape)
    return kernel, layer.param("bias", nn.initializers.zeros, (layer.features,))
