"""Pools. The gradient of XLA's own maximum is a scalar loop, so here it is a selection."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.cpu.calls import NOTHING, Arrays, call, floats
from jaxsz.ops.cpu.derivatives import linear, with_gradient
from jaxsz.ops.cpu.fusion import materialize

Function = Callable[[jax.Array], jax.Array]

FEW = 16


def elu_pool(
    portable: Callable[..., jax.Array], *arrays: jax.Array, size: int, mean: bool
) -> jax.Array:
    """`arrays` are `[batch, time, map]`, each map's scale and shift, and any gate of each row."""
    batch, n_times, maps = arrays[0].shape
    fitting = (maps,), (maps,), (batch, 1, maps)
    if n_times < size or any(x.shape != fit for x, fit in zip(arrays[1:], fitting, strict=False)):
        return portable(*arrays)
    no_gate = [NOTHING] * (4 - len(arrays))

    def forward(_: bool, *arrays: jax.Array) -> Arrays:
        outputs = floats(batch, n_times // size, maps), floats(0)
        return call("elu_pool", [*arrays, *no_gate], outputs, size=size, mean=mean)

    def backward(_: list[bool], g: jax.Array, __: Any, ___: Any, *arrays: jax.Array) -> Arrays:
        inputs: list[Any] = [*arrays, *no_gate]
        outputs = [floats(*each.shape) for each in inputs]
        return call("elu_pool_gradient", [*inputs, g], outputs, size=size, mean=mean)[: len(arrays)]

    return with_gradient(portable, forward, backward)(*arrays)


def largest_of(windows: Function, x: jax.Array) -> jax.Array:
    # The gradient finds a maximum by equality, so `x` must not be made again with other rounding.
    return windows(materialize(x)).max(2)


def mean_of_few(x: jax.Array, axis: int) -> jax.Array:
    """Unlike a reduction, a sum of slices fuses with what comes before it."""
    size = x.shape[axis]

    def mean(x: jax.Array) -> Arrays:
        return [(reduce(jnp.add, jnp.unstack(x.astype("f4"), axis=axis)) / size).astype(x.dtype)]

    def spread(g: jax.Array) -> Arrays:
        return [jnp.broadcast_to(jnp.expand_dims(g / size, axis), x.shape)]

    return linear(mean, spread, x)[0]


def by_doubling(taps: int, x: jax.Array) -> jax.Array:
    x, width = materialize(x), 1
    while width < taps:  # Each pass up to doubles the window.
        reach = min(width, taps - width)
        x, width = jnp.maximum(x[:, :-reach], x[:, reach:]), width + reach
    return x


def overlapping(portable: Function, x: jax.Array) -> jax.Array:
    """3 × 3 windows at a stride of 2. For the gradient it keeps a byte for each maximum."""
    return with_gradient(portable, _pool_and_places, _to_places)(x)


def _pool_and_places(_: bool, x: jax.Array) -> Arrays:
    height, width = ((size + 1) // 2 for size in x.shape[1:3])
    padded = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=-jnp.inf)
    pooled, place = jnp.full((), -jnp.inf, x.dtype), jnp.zeros((), jnp.int8)
    for i, j in np.ndindex(3, 3):
        candidate = jax.lax.slice_in_dim(padded, i, i + 2 * height - 1, 2, axis=1)
        candidate = jax.lax.slice_in_dim(candidate, j, j + 2 * width - 1, 2, axis=2)
        place = jnp.where(candidate > pooled, 3 * i + j, place)
        pooled = jnp.maximum(pooled, candidate)
    return pooled, place


def _to_places(
    _: list[bool], g: jax.Array, __: jax.Array, place: jax.Array, x: jax.Array
) -> Arrays:
    n, height, width, maps = g.shape
    place, g = (materialize(jnp.pad(a, [(0, 0), (0, 1), (0, 1), (0, 0)])) for a in (place, g))
    # Pixel 2 * k + parity is tap 1 + parity of window k, and if odd also tap 0 of window k + 1.
    taps = np.array([[1, 2], [-9, 0]], np.int8)
    total = jnp.zeros((), g.dtype)
    for i, j in np.ndindex(2, 2):
        window = np.s_[:, i : i + height, None, j : j + width, None]
        wanted = (3 * taps[i][:, None] + taps[j])[:, None, :, None]
        total += jnp.where(place[window] == wanted, g[window], 0)
    total = materialize(total).reshape(n, 2 * height, 2 * width, maps)
    return [total[:, : x.shape[1], : x.shape[2]]]
