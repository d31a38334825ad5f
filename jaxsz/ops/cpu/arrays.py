"""Products, transposes and updates, where XLA's CPU back end takes a slow way."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu.calls import Arrays, Function, call, either, floats
from jaxsz.ops.cpu.derivatives import linear, with_gradient
from jaxsz.ops.cpu.fusion import materialize


def is_tiny(a: jax.Array, b: jax.Array) -> bool:
    """Whether starting a matrix product costs more than running it."""
    return a.shape[-2] * a.shape[-1] * b.shape[-1] <= 512


def tiny_product(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def wide_dense(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
    """The bias is a product too, since XLA's sum for its gradient takes a tenth of a step.

    With one term instead of two halves, XLA would turn the product back into that sum.
    """
    halves = jnp.full((x.shape[0], 2), 0.5, bias.dtype)
    return x @ kernel + jnp.matmul(halves, jnp.stack([bias, bias]), precision="highest")


def storing_once(update: Callable[..., Any], gradient: jax.Array) -> Callable[..., Any] | None:
    """Left alone, XLA stores each root of a large update apart, and copies both means."""
    return partial(update, once=materialize) if gradient.size >= 2**18 else None


def join_once(*parts: jax.Array) -> jax.Array:
    """Left alone, XLA joins them again for each reader, one value at a time."""
    return materialize(jnp.concatenate(parts, -1))


def cut(shapes: Sequence[tuple[int, ...]], portable: Function, vector: jax.Array) -> Arrays:
    if sum(map(math.prod, shapes)) != len(vector):
        return portable(vector)  # It says what does not fit.
    pieces = [floats(*shape) for shape in shapes]
    return either(lambda vector: call("cut", [vector], pieces), portable, vector)


def append(_: Function, *vectors: jax.Array) -> jax.Array:
    """A kernel cuts the gradient, or XLA would add up the whole chain again for each piece."""
    shapes = [each.shape for each in vectors]
    split = partial(jnp.split, indices_or_sections=[len(vectors[0])])
    return linear(lambda *both: [jnp.append(*both)], partial(cut, shapes, split), *vectors)[0]


def move_once(x: jax.Array, source: int, destination: int) -> jax.Array:
    return materialize(jnp.moveaxis(x, source, destination))


def move_last_axis(
    portable: Callable[[jax.Array], jax.Array], x: jax.Array, source: int, destination: int
) -> jax.Array:
    """A move to the last place or from it, which transposes a stack of matrices."""

    def move(x: jax.Array, source: int, destination: int) -> jax.Array:
        first, cut = (source, source + 1) if source < destination else (destination, source)
        lead, left, right = x.shape[:first], x.shape[first:cut], x.shape[cut:]
        count, rows, columns = map(math.prod, (lead, left, right))
        (y,) = call("transposes", [x.reshape(count, rows, columns)], [floats(count, columns, rows)])
        return y.reshape(*lead, *right, *left)

    def forward(_: bool, x: jax.Array) -> Arrays:
        return move(x, source, destination), jnp.zeros(0)

    def backward(_: list[bool], g: jax.Array, *__: jax.Array) -> Arrays:
        return [move(g, destination, source)]

    return with_gradient(portable, forward, backward)(x)
