"""Long depthwise filters as matrix products.

XLA's CPU back end has no fast grouped convolution, and accelerators prefer matrix products too.
Every filter here is a cross-correlation that keeps the length: a kernel of K taps is padded
with `(K - 1) // 2` zeros before and `K // 2` after.

Signals are in blocks: `[map, phase, batch * count]`, where a window has `count` blocks and time is
`block * phases + phase`. Every product then finds its operands as they lie in memory, and a pool
in time adds whole rows.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.layers.fusion import materialize
from jaxsz.native import library
from jaxsz.native.filters import filters


def pad_axis(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Adds zeros at the ends of an axis, or removes elements for a negative number."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, 0)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def skew(rows: jax.Array, width: int) -> jax.Array:
    """Moves row `i` right by `i` places. Reshaping does it, so the gradient needs no scatter."""
    *lead, height, length = rows.shape
    flat = pad_axis(rows, -1, 0, width + 1 - length).reshape(*lead, -1)
    return flat[..., : height * width].reshape(*lead, height, width)


def to_blocks(x: jax.Array, phases: int, weights: jax.Array | None = None) -> jax.Array:
    """From `[batch, time, channel]` to blocks, the last of each window filled up with zeros.

    The maps are the channels, or their sums with `weights` `[map, channel]`.
    """
    samples = pad_axis(x, 1, 0, -x.shape[1] % phases).reshape(-1, x.shape[2])
    maps = samples.T if weights is None else _against_rows(weights.astype(x.dtype), samples)
    return maps.reshape(len(maps), -1, phases).mT


def mix_and_filter(
    x: jax.Array,
    phases: int,
    spatial: jax.Array,
    temporal: jax.Array,
    gain: tuple[jax.Array, jax.Array] | None = None,
) -> jax.Array:
    """`filter_blocks` with `temporal` of `to_blocks` with `spatial`.

    `gain` is a weight and a code `[time]`, whose product is added to every tap.
    """

    def in_jax(x: jax.Array, spatial: jax.Array, temporal: jax.Array, gain: Any) -> jax.Array:
        maps, count = to_blocks(x, phases, spatial), -(-x.shape[1] // phases)
        y = filter_blocks(maps, temporal, count)
        if gain is None:
            return y
        weight, code = gain
        return y + gained(weight, code, sum_blocks(maps, temporal.shape[1], count), x.shape[0])

    def portable(x: jax.Array, spatial: jax.Array, temporal: jax.Array, code: jax.Array) -> Any:
        return in_jax(x, spatial, temporal, (jnp.ones(()), code) if code.size else None)

    if not library.available(x):
        return in_jax(x, spatial, temporal, gain)
    code = jnp.zeros(0) if gain is None else gain[0] * gain[1]
    return filters(portable, x, spatial, temporal, code, phases)


def gained(weight: jax.Array, code: jax.Array, x: jax.Array, batch: int) -> jax.Array:
    """`weight * code[time]` times blocks `x`."""
    code = to_blocks(jnp.broadcast_to(code[:, None], (batch, len(code), 1)), x.shape[1])
    # As the weight's gradient, a sum over everything at once is the fast one.
    return weight.astype(x.dtype) * (materialize(code).astype(x.dtype) * x)


def _against_rows(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b.mT`, which reads both along their rows."""
    last, leading = (a.ndim - 1,), tuple(range(a.ndim - 2))
    return jax.lax.dot_general(a, b, ((last, last), (leading, leading)))


def mix_maps(weights: jax.Array, x: jax.Array) -> jax.Array:
    """Sums of the maps of blocks `x`, with `weights` `[out, map]`."""
    per_phase = jnp.broadcast_to(weights.astype(x.dtype), (x.shape[1], *weights.shape))
    return (per_phase @ x.swapaxes(0, 1)).swapaxes(0, 1)


def _neighbour(padded: jax.Array, shift: int, reach: int, count: int) -> jax.Array:
    """The blocks `shift` further on in the same window, from blocks padded by `reach`."""
    columns = padded.shape[2] - 2 * reach
    block = jnp.arange(columns) % count + shift
    shifted = jax.lax.slice_in_dim(padded, reach + shift, reach + shift + columns, axis=2)
    return jnp.where((block >= 0) & (block < count), shifted, 0) if shift else shifted


def _padded_product(matrices: jax.Array, x: jax.Array, reach: int) -> jax.Array:
    """`matrices @ x`, padded by `reach`. The transpose cancels the one of `to_blocks`."""
    return _against_rows(matrices.astype(x.dtype), pad_axis(x.mT, 1, reach, reach))


def _shifts(taps: int, phases: int) -> range:
    """The blocks that a kernel reaches, counted from the one that it fills."""
    reach = -(-(taps // 2) // phases)
    return range(-reach, reach + 1)


def _toeplitz(kernels: jax.Array, before: int, phases: int, width: int) -> jax.Array:
    """`[map, phase, frame]`: the matrices that turn frames of `width` into filtered blocks."""
    rows = pad_axis(kernels, 1, (width - phases) // 2 - before, 0)[:, None]
    return skew(jnp.broadcast_to(rows, (len(rows), phases, rows.shape[2])), width)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def filter_blocks(x: jax.Array, kernels: jax.Array, count: int) -> jax.Array:
    """Filters each map of `x` with its row of `kernels` `[map, tap]`, in windows of `count`."""
    taps, phases = kernels.shape[1], x.shape[1]
    shifts = _shifts(taps, phases)
    matrices = _toeplitz(kernels, (taps - 1) // 2, phases, len(shifts) * phases)
    # One product gives each block's share of every block near it, and the shares are then added.
    stacked = jnp.concatenate(jnp.split(matrices, len(shifts), 2), 1)
    shares = jnp.split(_padded_product(stacked, x, shifts[-1]), len(shifts), 1)
    return reduce(
        jnp.add, [_neighbour(shares[i], shift, shifts[-1], count) for i, shift in enumerate(shifts)]
    )


def _filter_and_keep(
    x: jax.Array, kernels: jax.Array, count: int
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    return filter_blocks(x, kernels, count), (x, kernels)


def _filter_gradients(
    count: int, inputs: tuple[jax.Array, jax.Array], gradient: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Both come from the frames of the gradient, so the forward pass keeps only its input."""
    x, kernels = inputs
    taps = kernels.shape[1]
    shifts = _shifts(taps, x.shape[1])
    padded = pad_axis(materialize(gradient), 2, shifts[-1], shifts[-1])
    frames = jnp.concatenate([_neighbour(padded, shift, shifts[-1], count) for shift in shifts], 1)
    matrices, to_kernels = jax.vjp(
        lambda k: _toeplitz(k[:, ::-1], taps // 2, x.shape[1], frames.shape[1]), kernels
    )
    outer = materialize(jnp.matmul(frames, x.mT, preferred_element_type=kernels.dtype))
    return matrices.astype(x.dtype) @ frames, to_kernels(outer.mT)[0]


filter_blocks.defvjp(_filter_and_keep, _filter_gradients)


def sum_blocks(x: jax.Array, taps: int, count: int) -> jax.Array:
    """`filter_blocks` with kernels of ones, at a third of the cost if they span whole blocks."""
    reach, remainder = divmod(taps, 2 * x.shape[1])
    if remainder:
        return filter_blocks(x, jnp.ones((len(x), taps)), count)
    return _moving_sum(x, reach, count)


def _triangles(x: jax.Array, diagonal: int) -> jax.Array:
    """The matrices that give running sums within the blocks of `x`."""
    maps, phases, _ = x.shape
    return jnp.broadcast_to(jnp.tri(phases, k=diagonal, dtype=x.dtype), (maps, phases, phases))


def _span(running: jax.Array, totals: jax.Array, reach: int, count: int) -> jax.Array:
    """A difference of running sums, plus the whole blocks in between. Both come padded."""
    ends = _neighbour(running, reach, reach, count) - _neighbour(running, -reach, reach, count)
    return sum((_neighbour(totals, shift, reach, count) for shift in range(-reach, reach)), ends)


@partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _moving_sum(x: jax.Array, reach: int, count: int) -> jax.Array:
    running = _padded_product(_triangles(x, 0), x, reach)
    return _span(running, running[:, -1:], reach, count)


def _moving_sum_gradient(reach: int, count: int, _: None, gradient: jax.Array) -> tuple[jax.Array]:
    """The transpose of a moving sum is the same sum, one sample later."""
    padded = pad_axis(materialize(gradient), 2, reach, reach)
    running = _triangles(gradient, -1) @ padded
    return (_span(running, running[:, -1:] + padded[:, -1:], reach, count),)


_moving_sum.defvjp(lambda x, *window: (_moving_sum(x, *window), None), _moving_sum_gradient)
