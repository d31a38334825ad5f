"""Band powers and spectral peaks, in one pass over the spectra, and their summary in another."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsz.native.calls import Arrays, Function, call, either, floats


def rhythms(
    portable: Callable[[jax.Array], jax.Array],
    power: jax.Array,
    *,
    segments: int,
    bands: Sequence[int],
    ranges: Sequence[int],
    neighbours: int,
    floors: tuple[float, float],
) -> jax.Array:
    """`portable(power)`: `[batch, frame, channel, band + range]` of `[batch, segment, ..., bin]`.

    `bands` and `ranges` are edges, as numbers of bins; a single edge means none. The last range
    must end `neighbours` bins or more before the spectrum does.
    """
    tables = [np.array(table, np.float32) for table in (bands, ranges, floors)]

    def native(power: jax.Array) -> Arrays:
        batch, n_segments, channels, _ = power.shape
        features = floats(batch, n_segments - segments + 1, channels, len(bands) + len(ranges) - 2)
        return call("rhythms", [power, *tables], [features], neighbours=neighbours)

    return either(native, lambda power: [portable(power)], power)[0]


def frame_summary(portable: Function, features: jax.Array, bands: int, level: float) -> Arrays:
    """`portable(features)`: the mean over frames, and a flag `[batch, channel]` as a float.

    The flag says whether every frame has one of its first `bands` above `level`.
    """
    if features.shape[-1] < bands:
        return portable(features)

    def native(features: jax.Array) -> Arrays:
        batch, _, channels, width = features.shape
        outputs = floats(batch, channels, width), floats(batch, channels)
        return call(
            "frame_summary", [features, np.full(1, level, np.float32)], outputs, bands=bands
        )

    return either(native, portable, features)
