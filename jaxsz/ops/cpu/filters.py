"""Long filters in time, one for each map, and a mix of the channels before them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsz.ops.cpu.calls import NOTHING, Arrays, call, floats
from jaxsz.ops.cpu.derivatives import with_gradient


def depthwise(portable: Callable[..., jax.Array], x: jax.Array, kernel: jax.Array) -> jax.Array:
    def unmixed(x: jax.Array, _: jax.Array, temporal: jax.Array, __: jax.Array) -> jax.Array:
        return portable(x, temporal.T[:, None])

    return mix_and_filter(unmixed, x, NOTHING, kernel[:, 0].T, NOTHING)


def mix_and_filter(portable: Callable[..., jax.Array], *arrays: Any) -> jax.Array:
    """From `[batch, time, channel]` to `[batch, time, map]`.

    `arrays` are the signal, its mix `[map, channel]`, the filters `[map, tap]`, and what is added
    to every tap at each time. The mix and the last may be empty.
    """
    eeg, mixing, temporal, gain = arrays
    (batch, n_times, channels), (maps, taps) = eeg.shape, temporal.shape
    fits = mixing.shape == (maps, channels) if mixing.size else maps == channels
    if not fits or gain.shape not in ((0,), (n_times,)):
        raise ValueError(f"the filters' shapes do not fit: {[each.shape for each in arrays]}")
    flops = 2 * batch * n_times * (mixing.size + temporal.size)

    def forward(_: bool, *inputs: jax.Array) -> Arrays:
        return call("filters", inputs, [floats(batch, n_times, maps), floats(0)], flops=flops)

    def backward(
        wanted: list[bool], g: jax.Array, _: jax.Array, __: jax.Array, *inputs: jax.Array
    ) -> Arrays:
        _, mixing, temporal, gain = inputs
        outputs = [floats(rows, maps) for rows in (mixing.size // maps, taps, gain.size)]
        to_mixing, to_temporal, to_gain, to_maps = call(
            "filters_gradient",
            [*inputs, g, temporal[:, ::-1]],
            [*outputs, floats(batch, n_times, maps * wanted[0])],
            flops=2 * flops,
        )
        to_eeg = to_maps @ mixing if wanted[0] and mixing.size else to_maps
        return to_eeg, to_mixing.T.reshape(mixing.shape), to_temporal.T, to_gain.sum(1)

    return with_gradient(portable, forward, backward)(*arrays)
