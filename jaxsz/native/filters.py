"""EEGNet's spatial and temporal filters."""

from collections.abc import Callable

import jax

from jaxsz.native.calls import Arrays, call, floats
from jaxsz.native.derivatives import with_gradient


def filters(
    portable: Callable[..., jax.Array],
    eeg: jax.Array,
    spatial: jax.Array,
    temporal: jax.Array,
    gain: jax.Array,
    phases: int,
) -> jax.Array:
    """`portable(eeg, spatial, temporal, gain)`, in blocks `[map, phase, batch * count]`.

    Args:
        portable: The same in JAX.
        eeg: `[batch, time, channel]`.
        spatial: `[map, channel]`.
        temporal: `[map, tap]`.
        gain: What is added to every tap at each time; it may be empty.
        phases: Samples in a block.
    """
    (batch, n_times, channels), (maps, taps) = eeg.shape, temporal.shape
    if spatial.shape != (maps, channels) or gain.shape not in ((0,), (n_times,)):
        raise ValueError(f"filters {spatial.shape} and gain {gain.shape} do not fit {eeg.shape}")
    flops = 2 * batch * n_times * maps * (channels + taps)

    def forward(_: bool, *inputs: jax.Array) -> Arrays:
        blocks = floats(maps, phases, batch * -(-n_times // phases))
        return call("filters", inputs, [blocks, floats(0)], flops=flops)

    def backward(
        wanted: list[bool], g: jax.Array, _: jax.Array, __: jax.Array, *inputs: jax.Array
    ) -> list[jax.Array | None]:
        if wanted[0]:  # Training never asks for the input's gradient.
            return list(jax.vjp(portable, *inputs)[1](g))
        outputs = [floats(rows, maps) for rows in (channels, taps, gain.size)]
        to_spatial, to_temporal, to_gain = call(
            "filters_gradient", [*inputs, g, inputs[2][:, ::-1]], outputs, flops=2 * flops
        )
        return [None, to_spatial.T, to_temporal.T, to_gain.sum(1)]

    return with_gradient(portable, forward, backward)(eeg, spatial, temporal, gain)
