"""Recurrent layers whose states stay in the cache through all steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu.calls import Arrays, call, floats
from jaxsz.ops.cpu.derivatives import with_gradient


def lstm(portable: Callable[..., jax.Array], x: jax.Array, *weights: jax.Array) -> jax.Array:
    """The input joins the state in each step's product, so it should be no wider than that."""
    features = x.shape[-1]

    def stacked(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return portable(x, kernel[:features], kernel[features:-1], kernel[-1])

    return with_gradient(stacked, _lstm_forward, _lstm_backward)(x, jnp.vstack(weights))


def _lstm_forward(keep: bool, x: jax.Array, kernel: jax.Array) -> Arrays:
    (batch, steps, _), width = x.shape, kernel.shape[1] // 4
    outputs = floats(batch, steps, width), floats(steps, batch, 5 * width * keep)
    return call("lstm", [x, kernel], outputs, flops=2 * batch * steps * kernel.size)


def _lstm_backward(
    wanted: list[bool],
    g: jax.Array,
    hidden: jax.Array,
    kept: jax.Array,
    x: jax.Array,
    kernel: jax.Array,
) -> Arrays:
    batch, steps, features = x.shape
    outputs = floats(batch, steps, features * wanted[0]), floats(*kernel.shape)
    flops = 4 * batch * steps * kernel.size
    return call("lstm_gradient", [x, kernel, hidden, kept, g], outputs, flops=flops)


def gru(portable: Callable[..., jax.Array], projected: jax.Array, kernels: jax.Array) -> jax.Array:
    return with_gradient(portable, _gru_forward, _gru_backward)(projected, kernels)


def _gru_forward(keep: bool, projected: jax.Array, kernels: jax.Array) -> Arrays:
    (batch, steps, _), (_, layers, _, width) = projected.shape, kernels.shape
    outputs = floats(batch, steps, width), floats(steps, 3, layers + 1, batch, width * keep)
    return call("gru", [projected, kernels], outputs, flops=2 * batch * steps * kernels.size)


def _gru_backward(
    _: list[bool], g: jax.Array, __: jax.Array, kept: jax.Array, *inputs: jax.Array
) -> Arrays:
    flops = 4 * g.shape[0] * g.shape[1] * inputs[1].size
    outputs = [floats(*each.shape) for each in inputs]
    return call("gru_gradient", [*inputs, kept, g], outputs, flops=flops)
