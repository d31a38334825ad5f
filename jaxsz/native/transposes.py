"""Moves the maps of images between the first and the last place."""

import math

import jax
import jax.numpy as jnp

from jaxsz.native import library
from jaxsz.native.calls import Arrays, call, either, floats


def maps_last(x: jax.Array) -> jax.Array:
    """From `[batch, map, *size]` to `[batch, *size, map]`."""
    return _rotate(x, 2)


def maps_first(x: jax.Array) -> jax.Array:
    """From `[batch, *size, map]` to `[batch, map, *size]`."""
    return _rotate(x, x.ndim - 1)


def _rotate(x: jax.Array, axis: int) -> jax.Array:
    """Puts the axes from `axis` on right after the batch."""
    order = 0, *range(axis, x.ndim), *range(1, axis)
    if not library.available(x):
        return jnp.transpose(x, order)

    def native(x: jax.Array) -> Arrays:
        batch, rows, columns = x.shape[0], math.prod(x.shape[1:axis]), math.prod(x.shape[axis:])
        (y,) = call("transposes", [x.reshape(batch, rows, columns)], [floats(batch, columns, rows)])
        return [y.reshape([x.shape[i] for i in order])]

    return either(native, lambda x: [jnp.transpose(x, order)], x)[0]
