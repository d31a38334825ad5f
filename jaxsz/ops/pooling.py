"""Pools of `[batch, *size, map]`, alone and joined with what comes before them."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from jaxsz.ops.activations import elu
from jaxsz.ops.cpu import pooling
from jaxsz.ops.forms import pick

Function = Callable[[jax.Array], jax.Array]


def plain_max_pool(
    x: jax.Array,
    window: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]] = (),
) -> jax.Array:
    around = [(0, 0), *(padding or [(0, 0)] * len(window)), (0, 0)]
    return jax.lax.reduce_window(
        x, -jnp.inf, jax.lax.max, (1, *window, 1), (1, *strides, 1), around
    )


def average_pool(x: jax.Array, size: int, axis: int = 1) -> jax.Array:
    """The means of windows that do not overlap. A remainder at the end is dropped."""
    few = partial(pooling.mean_of_few, axis=axis + 1) if size <= pooling.FEW else None
    return pick(partial(jnp.mean, axis=axis + 1), _windows(x, size, axis), cpu=few)


def activate_and_average(x: jax.Array, scale: jax.Array, shift: jax.Array, size: int) -> jax.Array:
    """Scales and shifts each map of `[batch, time, map]`, applies ELU, and `average_pool`."""

    def plain(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        return average_pool(elu((scale * x + shift).astype(x.dtype)), size)

    return pick(plain, x, scale, shift, kernel=partial(pooling.elu_pool, size=size, mean=True))


def max_pool(x: jax.Array, size: int) -> jax.Array:
    """The maxima of such windows, along the time of `[batch, time, map]`."""
    plain = partial(plain_max_pool, window=[size], strides=[size])
    return pick(plain, x, cpu=partial(pooling.largest_of, partial(_windows, size=size)))


def sliding_max(x: jax.Array, taps: int) -> jax.Array:
    """The maximum of `[batch, time, map]` under a kernel that keeps the length with zeros."""
    x = jnp.pad(x, [(0, 0), ((taps - 1) // 2, taps // 2), (0, 0)])
    plain = partial(plain_max_pool, window=[taps], strides=[1])
    return pick(plain, x, cpu=partial(pooling.by_doubling, taps))


def activate_and_pool(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """Scales and shifts each map of images, applies ReLU, and max-pools 3 × 3 at a stride of 2."""
    pool = partial(plain_max_pool, window=(3, 3), strides=(2, 2), padding=[(1, 1), (1, 1)])

    def plain(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        return pool(jax.nn.relu(scale * x + shift))

    def pool_first(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        x, scale = _upright(x, scale)
        return jax.nn.relu(scale * pick(pool, x, cpu=partial(pooling.overlapping, pool)) + shift)

    return pick(plain, x, scale, shift, leaner=pool_first).astype(x.dtype)


def mean_over_time(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """The float32 mean `[batch, map]` of `scale * x + shift`."""

    def plain(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        return (scale * x + shift).mean(1)

    def mean_first(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        return scale * x.mean(1, dtype=jnp.float32) + shift

    return pick(plain, x, scale, shift, leaner=mean_first)


def max_over_time(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
    """The maximum `[batch, map]` of `scale * x + shift`."""

    def plain(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        x = scale * x + shift
        return jnp.take_along_axis(x, x.argmax(1, keepdims=True), 1)[:, 0]

    def max_first(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
        x, scale = _upright(x, scale)
        return scale * x.max(1) + shift

    return pick(plain, x, scale, shift, leaner=max_first)


def gate_and_pool(
    x: jax.Array,
    scale: jax.Array,
    shift: jax.Array,
    gate: jax.Array,
    activation: Function = lambda x: x,
    pool: int = 1,
) -> jax.Array:
    """Scales and shifts each map of `[batch, time, map]`, gates it, activates, and max-pools.

    `gate` is `[batch, map]` and not negative, and `activation` never falls.
    """

    def plain(x: jax.Array, scale: jax.Array, shift: jax.Array, gate: jax.Array) -> jax.Array:
        x = activation((scale * x + shift) * gate)
        return plain_max_pool(x, [pool], [pool]) if pool > 1 else x

    def pool_first(x: jax.Array, scale: jax.Array, shift: jax.Array, gate: jax.Array) -> jax.Array:
        if pool > 1:
            x, scale = _upright(x, scale)
            x = _windows(x, pool).max(2)
        return activation(x * (gate * scale) + gate * shift)

    in_cpp = partial(pooling.elu_pool, size=pool, mean=False) if activation is elu else None
    return pick(plain, x, scale, shift, gate[:, None], leaner=pool_first, kernel=in_cpp)


def _upright(x: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Moves the sign of `scale` into `x`. What is left of the scale can wait for a maximum."""
    sign = jnp.where(scale < 0, -1, 1).astype(x.dtype)
    return sign * x, sign * scale


def _windows(x: jax.Array, size: int, axis: int = 1) -> jax.Array:
    x = jax.lax.slice_in_dim(x, 0, x.shape[axis] // size * size, axis=axis)
    return x.reshape(*x.shape[:axis], -1, size, *x.shape[axis + 1 :])
