"""Band powers and spectral peaks, in one pass over the spectra, and their summary in another."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsz.ops.cpu.calls import Arrays, Function, call, either, floats


def bands_and_peaks(
    segments: int,
    bands: Sequence[int],
    ranges: Sequence[int],
    neighbours: int,
    floors: tuple[float, float],
    portable: Callable[[jax.Array], jax.Array],
    power: jax.Array,
) -> jax.Array:
    ranges = ranges or [0]
    tables = [np.array(table, np.float32) for table in (bands, ranges, floors)]

    def native(power: jax.Array) -> Arrays:
        batch, n_segments, channels, _ = power.shape
        features = floats(batch, n_segments - segments + 1, channels, len(bands) + len(ranges) - 2)
        return call("rhythms", [power, *tables], [features], neighbours=neighbours)

    return either(native, lambda power: [portable(power)], power)[0]


def frame_summary(bands: int, level: float, portable: Function, features: jax.Array) -> Arrays:
    if features.shape[-1] < bands:
        return portable(features)

    def native(features: jax.Array) -> Arrays:
        batch, _, channels, width = features.shape
        outputs = floats(batch, channels, width), floats(batch, channels)
        return call(
            "frame_summary", [features, np.full(1, level, np.float32)], outputs, bands=bands
        )

    return either(native, portable, features)
