"""An LSTM whose state stays in the cache through all steps."""

from collections.abc import Callable

import jax

from jaxsz.native.calls import Arrays, call, floats
from jaxsz.native.derivatives import with_gradient


def lstm(portable: Callable[..., jax.Array], x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The hidden states `portable(x, kernel)` of float32 `[batch, step, feature]`.

    `kernel` stacks the input's kernel, the state's kernel and the bias.
    """
    return with_gradient(portable, _forward, _backward)(x, kernel)


def _forward(keep: bool, x: jax.Array, kernel: jax.Array) -> Arrays:
    (batch, steps, _), width = x.shape, kernel.shape[1] // 4
    outputs = floats(batch, steps, width), floats(steps, batch, 5 * width * keep)
    return call("lstm", [x, kernel], outputs, flops=2 * batch * steps * kernel.size)


def _backward(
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
