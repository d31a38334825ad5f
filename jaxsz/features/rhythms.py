"""What an EEG reader looks for in one channel: how strong each band is, and how rhythmic."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.features.fourier import channel_spectra, spectrogram
from jaxsz.ops import rhythms

# The top stays below both mains frequencies, so a hospital's notch filter does not show.
BAND_EDGES_HZ = (0.5, 1.5, 2.5, 3.5, 4.5, 6, 7.5, 9, 11, 13, 16, 20, 25, 32, 40)
RHYTHM_EDGES_HZ = (1, 4, 8, 13.5, 25.5)
LAG_EDGES_SECONDS = (0.0625, 0.125, 0.25, 0.5, 1.5)
POWER_FLOOR = 1e-2
"""Square microvolts added before a logarithm: about the noise of an amplifier."""

_PEAK_FLOOR = POWER_FLOOR / 10
_SEGMENTS = 3
_NEIGHBOURS = 5
_BINS = slice(1, round(2 * BAND_EDGES_HZ[-1]))
_STEADY_REACH = 8
_SHARPNESS_TOP_HZ = 32

FRAME_SECONDS = _SEGMENTS + 1
UNSTEADY_SECONDS = 2 * _STEADY_REACH + FRAME_SECONDS


def welch_frames(signal: jax.Array, sfreq: float) -> jax.Array:
    """Power `[..., frame, bin]` of `[..., time]`, in frames of 4 s that start every second.

    A frame is the mean of three Hann segments of 2 s. Bin `k` is at `(k + 1) / 2` Hz, below 40 Hz.
    """
    hop = _hop(signal.shape[-1], sfreq)
    segments = spectrogram(signal, frame=2 * hop, hop=hop, window="hann", bins=_BINS)
    return rhythms.running_mean(segments, _SEGMENTS, axis=-2)


def channel_features(eeg: jax.Array, sfreq: float, *, peaks: bool) -> jax.Array:
    """`log_band_power`, then any `peak_prominence`, of `[batch, time, channel]`.

    The result is `[batch, frame, channel, feature]`.
    """
    return _bands_and_peaks(_segment_spectra(eeg, sfreq), peaks=peaks)


def unsteady_features(eeg: jax.Array, sfreq: float) -> jax.Array:
    """`channel_features` of what is left of each amplitude above its least within 8 s.

    Interference holds its frequency and strength, and so cancels. A seizure's rhythm does not.
    Nothing is padded: a frame reads `UNSTEADY_SECONDS`.
    """
    amplitude = jnp.sqrt(_segment_spectra(eeg, sfreq) + 1e-12)  # So that 0 has a gradient.
    steady = -ops.sliding_max(-amplitude.reshape(*amplitude.shape[:2], -1), 2 * _STEADY_REACH + 1)
    rest = (amplitude - steady.reshape(amplitude.shape))[:, _STEADY_REACH:-_STEADY_REACH]
    return _bands_and_peaks(rest**2, peaks=True)


def sharpness_rhythm(eeg: jax.Array, sfreq: float) -> jax.Array:
    """How regularly sharp waves recur, in the frames of `channel_features`: `[..., 4]`.

    It is the highest circular autocorrelation of the slope's size, between each two of
    `LAG_EDGES_SECONDS`. Spikes and waves raise it, and smooth rhythms or movement hardly do.
    """
    hop = _hop(eeg.shape[1], sfreq)
    frame, bins = (_SEGMENTS + 1) * hop, np.arange(1, (_SEGMENTS + 1) * _SHARPNESS_TOP_HZ)
    size = jnp.abs(jnp.diff(eeg, axis=1, prepend=eeg[:, :1]))
    power = channel_spectra(
        size, frame=frame, hop=hop, window="boxcar", bins=slice(1, len(bins) + 1)
    )
    lags = np.rint(np.multiply(LAG_EDGES_SECONDS, hop)).astype(int)
    waves = np.float32(np.cos(2 * np.pi * np.outer(bins, np.arange(0, lags[-1], 2)) / frame))
    products = jnp.matmul(power, waves, precision="highest")
    peaks = [products[..., low:high].max(-1) for low, high in pairwise(lags // 2)]
    return jnp.stack(peaks, -1) / (products[..., :1] + _PEAK_FLOOR)


def _segment_spectra(eeg: jax.Array, sfreq: float) -> jax.Array:
    hop = _hop(eeg.shape[1], sfreq)
    return channel_spectra(eeg, frame=2 * hop, hop=hop, window="hann", bins=_BINS)


def _bands_and_peaks(power: jax.Array, *, peaks: bool) -> jax.Array:
    return ops.bands_and_peaks(
        power,
        segments=_SEGMENTS,
        bands=_edges(BAND_EDGES_HZ),
        ranges=_edges(RHYTHM_EDGES_HZ) if peaks else [],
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


def log_band_power(power: jax.Array) -> jax.Array:
    """The natural log of each band's sum of `welch_frames`: `[..., band]`."""
    return rhythms.log_band_power(power, _edges(BAND_EDGES_HZ), POWER_FLOOR)


def peak_prominence(power: jax.Array) -> jax.Array:
    """How far the sharpest peak of delta, theta, alpha and beta stands out: `[..., 4]`.

    It is a bin's log power less the mean of those within 2.5 Hz, so gain does not change it.
    """
    return rhythms.peak_prominence(power, _edges(RHYTHM_EDGES_HZ), _NEIGHBOURS, _PEAK_FLOOR)


def _edges(edges_hz: tuple[float, ...]) -> list[int]:
    return [round(2 * hz) - 1 for hz in edges_hz]
