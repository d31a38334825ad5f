"""Moves the maps of images between the first and the last place."""

import math

import jax
import jax.numpy as jnp

from jaxsz.native import library
from jaxsz.native.calls import Arrays, call, floats
from jaxsz.native.derivatives import with_gradient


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

    def forward(_: bool, x: jax.Array) -> Arrays:
        return _run_kernel(x, axis), x[:0]

    def backward(_: list[bool], g: jax.Array, *__: jax.Array) -> Arrays:
        return [_run_kernel(g, g.ndim + 1 - axis)]

    return with_gradient(lambda x: jnp.transpose(x, order), forward, backward)(x)


def _run_kernel(x: jax.Array, axis: int) -> jax.Array:
    batch, rows, columns = x.shape[0], math.prod(x.shape[1:axis]), math.prod(x.shape[axis:])
    (y,) = call("transposes", [x.reshape(batch, rows, columns)], [floats(batch, columns, rows)])
    return y.reshape(batch, *x.shape[axis:], *x.shape[1:axis])
