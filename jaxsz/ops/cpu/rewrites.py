"""Convolutions that XLA's CPU back end runs badly, in terms of what it or a kernel runs well."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

Convolve = Callable[..., jax.Array]

_BLOCK = 32


def by_phase(
    convolve: Convolve, padding: str, stride: int, x: jax.Array, kernel: jax.Array
) -> jax.Array:
    """With the samples of each stride as maps the stride is one, for a far faster gradient."""

    def fold(x: jax.Array, axis: int, count: int, maps: int) -> jax.Array:
        widths = [(0, 0, 0)] * x.ndim
        widths[axis] = 0, count * stride - x.shape[axis], 0
        x = jax.lax.pad(x, jnp.zeros((), x.dtype), widths)
        x = x.reshape(*x.shape[:axis], count, stride, *x.shape[axis + 1 :])
        return jax.lax.collapse(jnp.moveaxis(x, axis + 1, maps), maps, maps + 2)

    axes = x.ndim - 2
    zeros = jax.lax.padtype_to_pads(x.shape[1:-1], kernel.shape[:axes], [stride] * axes, padding)
    x = jnp.pad(x, [(0, 0), *zeros, (0, 0)])
    for axis in reversed(range(axes)):
        taps, outputs = -(-kernel.shape[axis] // stride), (x.shape[1 + axis] - kernel.shape[axis])
        x = fold(x, 1 + axis, outputs // stride + taps, 1 + axes)
        kernel = fold(kernel, axis, taps, axes)
    if set(kernel.shape[:axes]) == {1}:
        return x @ kernel.reshape(kernel.shape[axes:]).astype(x.dtype)
    return convolve(x, kernel, "VALID")


def weighted_neighbours(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """A depthwise convolution in time whose stride is its length."""
    (batch, n_times, maps), taps, kernel = x.shape, len(kernel), kernel[:, 0].astype(x.dtype)
    runs = x[:, : n_times // taps * taps].reshape(batch, n_times // taps, taps, maps)
    if taps == 2:  # Unlike a reduction, a sum of two slices fuses with what comes after it.
        return runs[:, :, 0] * kernel[0] + runs[:, :, 1] * kernel[1]
    return (runs * kernel).sum(2)


def depthwise(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """A depthwise convolution in time that keeps the length, as products with Toeplitz matrices."""
    (batch, n_times, maps), taps = x.shape, len(kernel)
    count, spans, before = -(-n_times // _BLOCK), -(-(taps - 1) // _BLOCK) + 1, (taps - 1) // 2
    after = (count + spans - 1) * _BLOCK - n_times - before
    blocks = jnp.pad(x.transpose(2, 0, 1), [(0, 0), (0, 0), (before, after)])
    blocks = blocks.reshape(maps, batch, count + spans - 1, _BLOCK)
    frames = jnp.concatenate([blocks[:, :, i : i + count] for i in range(spans)], -1)
    # Rows that are read one short of their length each start one place further right.
    rows = jnp.pad(kernel[:, 0].T.astype(x.dtype), [(0, 0), (0, spans * _BLOCK + 1 - taps)])
    matrices = jnp.tile(rows, _BLOCK)[:, :-_BLOCK].reshape(maps, _BLOCK, -1)
    y = jnp.einsum("mbcf,mpf->mbcp", frames, matrices).reshape(maps, batch, count * _BLOCK)
    return y[..., :n_times].transpose(1, 2, 0)


def pool_volumes(
    convolve: Convolve, window: tuple[int, int], x: jax.Array, kernel: jax.Array
) -> jax.Array:
    """Convolutions are fast in two dimensions only, and the gradient of a pool is a scalar loop."""
    (*lead, height, width, _), taps = x.shape, len(kernel)
    x = jnp.pad(x, [(0, 0), ((taps - 1) // 2, taps // 2), (0, 0), (0, 0), (0, 0)])
    x = jnp.concatenate([x[:, i : i + lead[1]] for i in range(taps)], -1)  # Depth becomes maps.
    x, kernel = jax.lax.collapse(x, 0, 2), jnp.concatenate(list(kernel), 2)
    down, across = window
    ends = [(0, 0), (0, -height % down), (0, -width % across), (0, 0)]
    y = jnp.pad(convolve(x, kernel), ends, constant_values=-jnp.inf)
    y = y.reshape(*lead, y.shape[1] // down, down, y.shape[2] // across, across, y.shape[3])
    return y.max((-4, -2))
