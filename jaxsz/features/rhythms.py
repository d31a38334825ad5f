"""What an EEG reader looks for in one channel: how strong each band is, and how rhythmic."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.features.fourier import taper
from jaxsz.native import library
from jaxsz.native.rhythms import rhythms
from jaxsz.native.spectra import spectra

# The top stays below both mains frequencies, so a hospital's notch filter does not show.
BAND_EDGES_HZ = (0.5, 1.5, 2.5, 3.5, 4.5, 6, 7.5, 9, 11, 13, 16, 20, 25, 32, 40)
RHYTHM_EDGES_HZ = (1, 4, 8, 13.5, 25.5)
POWER_FLOOR = 1e-2
"""Square microvolts added before a logarithm: about the noise of an amplifier."""

_PEAK_FLOOR = POWER_FLOOR / 10
_SEGMENTS = 3
_NEIGHBOURS = 5


def welch_frames(signal: jax.Array, sfreq: float) -> jax.Array:
    """Power `[..., frame, bin]` of `[..., time]`, in frames of 4 s that start every second.

    A frame is the mean of three Hann segments of 2 s. Bin `k` is at `(k + 1) / 2` Hz, below 40 Hz.
    """
    return _join_segments(_segment_power(signal, _hop(signal.shape[-1], sfreq)), axis=-2)


def channel_features(eeg: jax.Array, sfreq: float, *, peaks: bool) -> jax.Array:
    """`log_band_power`, then any `peak_prominence`, of `[batch, time, channel]`.

    The result is `[batch, frame, channel, feature]`.
    """
    hop = _hop(eeg.shape[1], sfreq)

    def plain_spectra(eeg: jax.Array) -> jax.Array:
        return _segment_power(eeg.swapaxes(1, 2), hop).swapaxes(1, 2)

    def plain_features(segments: jax.Array) -> jax.Array:
        power = _join_segments(segments, axis=1)
        prominences = [peak_prominence(power)] if peaks else []
        return jnp.concatenate([log_band_power(power), *prominences], axis=-1)

    if not library.available(eeg):
        return plain_features(plain_spectra(eeg))
    bins = slice(1, round(2 * BAND_EDGES_HZ[-1]))
    return rhythms(
        plain_features,
        spectra(plain_spectra, eeg, taper("hann", 2 * hop), bins, hop),
        segments=_SEGMENTS,
        bands=_edges(BAND_EDGES_HZ),
        ranges=_edges(RHYTHM_EDGES_HZ) if peaks else [0],
        neighbours=_NEIGHBOURS,
        floors=(POWER_FLOOR, _PEAK_FLOOR),
    )


def _hop(n_times: int, sfreq: float) -> int:
    hop = round(sfreq)
    if hop < 2 * BAND_EDGES_HZ[-1] or n_times < (_SEGMENTS + 1) * hop:
        raise ValueError(
            f"it needs {_SEGMENTS + 1} s or more at {2 * BAND_EDGES_HZ[-1]} Hz or more, and has "
            f"{n_times / sfreq:g} s at {sfreq:g} Hz"
        )
    return hop


def _join_segments(power: jax.Array, axis: int) -> jax.Array:
    n_frames = power.shape[axis] - _SEGMENTS + 1
    segments = (jax.lax.slice_in_dim(power, i, i + n_frames, axis=axis) for i in range(_SEGMENTS))
    return sum(segments) / jnp.float32(_SEGMENTS)


def _segment_power(signal: jax.Array, hop: int) -> jax.Array:
    # Half-overlapping segments share their seconds, so each second is transformed once. A
    # segment's transform is then a signed sum of two, and the Hann window three taps over bins.
    n_seconds, bins = signal.shape[-1] // hop, np.arange(2 * BAND_EDGES_HZ[-1] + 1)
    seconds = jnp.reshape(signal[..., : n_seconds * hop], (*signal.shape[:-1], n_seconds, hop))
    phase, signs = np.pi * np.outer(np.arange(hop), bins) / hop, np.float32(-1) ** bins
    without_mean = np.hstack([wave(phase) * (bins > 0) / hop for wave in (np.cos, np.sin)])
    # Weak bins lie orders of magnitude below strong ones, which bfloat16 products would bury.
    parts = jnp.matmul(seconds, np.float32(without_mean), precision="highest")

    def squared(halves: jax.Array) -> jax.Array:
        whole = halves[..., :-1, :] + signs * halves[..., 1:, :]
        return (whole[..., 1:-1] / 2 - (whole[..., :-2] + whole[..., 2:]) / 4) ** 2

    real, imaginary = jnp.split(parts, 2, axis=-1)
    return squared(real) + squared(imaginary)


def log_band_power(power: jax.Array) -> jax.Array:
    """The natural log of each band's sum of `welch_frames`: `[..., band]`."""
    members = np.zeros((power.shape[-1], len(BAND_EDGES_HZ) - 1), np.float32)
    for band, bins in enumerate(_bins(BAND_EDGES_HZ)):
        members[bins, band] = 1
    return jnp.log(jnp.matmul(power, members, precision="highest") + POWER_FLOOR)


def peak_prominence(power: jax.Array) -> jax.Array:
    """How far the sharpest peak of delta, theta, alpha and beta stands out: `[..., 4]`.

    It is a bin's log power less the mean of those within 2.5 Hz, so gain does not change it.
    """
    ranges = _bins(RHYTHM_EDGES_HZ)
    n_peaks = ranges[-1].stop
    contrast = np.eye(n_peaks + _NEIGHBOURS, n_peaks, dtype=np.float32)
    for offset in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
        neighbours = np.maximum(np.arange(n_peaks) + offset, 0)
        contrast[neighbours, np.arange(n_peaks)] -= 1 / (2 * _NEIGHBOURS + 1)
    log_power = jnp.log(power[..., : len(contrast)] + _PEAK_FLOOR)
    prominence = jnp.matmul(log_power, contrast, precision="highest")
    return jnp.stack([prominence[..., bins].max(-1) for bins in ranges], axis=-1)


def _edges(edges_hz: tuple[float, ...]) -> list[int]:
    return [round(2 * hz) - 1 for hz in edges_hz]


def _bins(edges_hz: tuple[float, ...]) -> list[slice]:
    return [slice(low, high) for low, high in pairwise(_edges(edges_hz))]
