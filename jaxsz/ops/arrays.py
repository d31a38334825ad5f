"""Operations on arrays of any meaning: products, transposes, statistics and an update."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu import arrays
from jaxsz.ops.forms import pick

Moments = tuple[jax.Array, jax.Array]


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, for stacks of matrices that may be tiny."""
    return pick(jnp.matmul, a, b, cpu=arrays.tiny_product if arrays.is_tiny(a, b) else None)


def dense(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """A dense layer of `[batch, feature]` that may be very wide."""
    return pick(lambda x, kernel, bias: x @ kernel + bias, x, kernel, bias, cpu=arrays.wide_dense)


def moveaxis(x: jax.Array, source: int, destination: int) -> jax.Array:
    """`jnp.moveaxis`, for a large array."""
    axes: dict[str, Any] = {"source": source % x.ndim, "destination": destination % x.ndim}
    plain = partial(jnp.moveaxis, **axes)
    if x.ndim - 1 in axes.values():
        return pick(plain, x, kernel=partial(arrays.move_last_axis, **axes))
    return pick(plain, x, cpu=partial(arrays.move_once, **axes))


def join(parts: Sequence[jax.Array]) -> jax.Array:
    """Side by side along the last axis, for large arrays."""
    return pick(lambda *parts: jnp.concatenate(parts, -1), *parts, cpu=arrays.join_once)


def append(vector: jax.Array, more: jax.Array) -> jax.Array:
    """`jnp.append`, for a vector that grows many times."""
    return pick(jnp.append, vector, more, kernel=arrays.append)


def cut(vector: jax.Array, shapes: Sequence[tuple[int, ...]]) -> Sequence[jax.Array]:
    """Consecutive pieces of these shapes, which may be hundreds."""

    def plain(vector: jax.Array) -> Sequence[jax.Array]:
        pieces = jax.lax.split(vector, list(map(math.prod, shapes)))
        return list(map(jnp.reshape, pieces, shapes))

    return pick(plain, vector, kernel=partial(arrays.cut, shapes))


def moments(x: jax.Array) -> Moments:
    """The float32 mean and variance of each feature of `[..., feature]`."""
    rows = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
    return pick(_moments, rows, leaner=jax.jit(_lean_moments))  # Traced once for each shape.


def _moments(x: jax.Array) -> Moments:
    mean = x.mean(0)
    return mean, jnp.square(x - mean).mean(0)


_lean_moments = jax.custom_jvp(_moments)


@_lean_moments.defjvp
def _moments_with_tangents(primals: Any, tangents: Any) -> tuple[Moments, Moments]:
    """Transposed, this is one multiply and add over `x`, and it keeps no centred copy."""
    (x,), (change,) = primals, tangents
    mean, var = _lean_moments(x)
    of_mean = change.mean(0)
    return (mean, var), (of_mean, 2 * ((x * change).mean(0) - mean * of_mean))


def adadelta(
    gradient: jax.Array, of_gradients: jax.Array, of_updates: jax.Array, rho: jax.Array | float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Adadelta's update (Zeiler 2012, arXiv:1212.5701), then its two running mean squares."""

    def plain(g: Any, of_g: Any, of_x: Any, rho: Any, once: Any = lambda x: x) -> Any:
        g = once(g)
        of_g = (1 - rho) * g**2 + rho * of_g
        update = once(g * jnp.sqrt((of_x + 1e-6) / (of_g + 1e-6)))
        return update, of_g, (1 - rho) * update**2 + rho * of_x

    cpu = arrays.storing_once(plain, gradient)
    return pick(plain, gradient, of_gradients, of_updates, rho, cpu=cpu)
