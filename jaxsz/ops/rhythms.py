"""Band powers and spectral peaks. Bands and ranges are given by their edges, as numbers of bins."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.cpu import rhythms
from jaxsz.ops.forms import pick


def bands_and_peaks(
    power: jax.Array,
    *,
    segments: int,
    bands: Sequence[int],
    ranges: Sequence[int],
    neighbours: int,
    floors: tuple[float, float],
) -> jax.Array:
    """`log_band_power`, then any `peak_prominence`, of the `running_mean` of spectra.

    It maps `[batch, segment, channel, bin]` to `[batch, frame, channel, band + range]`. The last
    range must end `neighbours` bins or more before the spectrum does.
    """

    def plain(power: jax.Array) -> jax.Array:
        power = running_mean(power, segments, axis=1)
        peaks = [peak_prominence(power, ranges, neighbours, floors[1])] if ranges else []
        return jnp.concatenate([log_band_power(power, bands, floors[0]), *peaks], axis=-1)

    kernel = partial(rhythms.bands_and_peaks, segments, bands, ranges, neighbours, floors)
    return pick(plain, power, kernel=kernel)


def running_mean(x: jax.Array, count: int, axis: int) -> jax.Array:
    length = x.shape[axis] - count + 1
    shifted = (jax.lax.slice_in_dim(x, i, i + length, axis=axis) for i in range(count))
    return sum(shifted) / jnp.float32(count)


def log_band_power(power: jax.Array, bands: Sequence[int], floor: float) -> jax.Array:
    """The natural log of `floor` plus each band's sum."""
    sums = [power[..., low:high].sum(-1) for low, high in pairwise(bands)]
    return jnp.log(jnp.stack(sums, axis=-1) + floor)


def peak_prominence(
    power: jax.Array, ranges: Sequence[int], neighbours: int, floor: float
) -> jax.Array:
    """Each range's largest log power, less the mean within `neighbours` bins on either side."""
    n_peaks = ranges[-1]
    contrast = np.eye(n_peaks + neighbours, n_peaks, dtype=np.float32)
    for offset in range(-neighbours, neighbours + 1):
        around = np.maximum(np.arange(n_peaks) + offset, 0)
        contrast[around, np.arange(n_peaks)] -= 1 / (2 * neighbours + 1)
    log_power = jnp.log(power[..., : len(contrast)] + floor)
    excess = jnp.matmul(log_power, contrast, precision="highest")
    return jnp.stack([excess[..., low:high].max(-1) for low, high in pairwise(ranges)], axis=-1)


def frame_summary(features: jax.Array, bands: int, level: float) -> Sequence[jax.Array]:
    """The mean over the frames of `[batch, frame, channel, feature]`, and a flag for each channel.

    The flag is 1.0 if every frame has one of its first `bands` features above `level`.
    """

    def plain(features: jax.Array) -> Sequence[jax.Array]:
        live = (features[..., :bands] > level).any(-1).all(1)
        return features.mean(1), live.astype(features.dtype)

    return pick(plain, features, kernel=partial(rhythms.frame_summary, bands, level))
