"""Band powers and spectral peaks, in one pass over the spectra."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsz.native.calls import Arrays, call, either, floats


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
