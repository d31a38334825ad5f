"""The continuous wavelet transform with the first derivative of a Gaussian ("gaus1")."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsz import ops

# The wavelet is below 1e-10 of its peak beyond this many scales from its centre.
_SUPPORT = 5
# Cycles per scale at which the wavelet's spectrum peaks.
_PEAK_FREQUENCY = math.sqrt(2) / (2 * math.pi)


def log_scales(low_hz: float, high_hz: float, count: int, sfreq: float) -> np.ndarray:
    """Scales, in samples, whose wavelets peak at log-spaced frequencies from low to high."""
    if not 0 < low_hz < high_hz <= sfreq / 2:
        raise ValueError(
            f"scales need 0 < low_hz < high_hz <= {sfreq / 2:g}, not {low_hz=} and {high_hz=}"
        )
    return _PEAK_FREQUENCY * sfreq / np.geomspace(low_hz, high_hz, count)


def cwt(signal: jax.Array, scales: ArrayLike) -> jax.Array:
    """Maps real `[..., time]` to coefficients `[..., scale, time]`.

    As in PyWavelets, the signal is constant between samples and zero outside them, and every
    wavelet has unit energy. `scales` are in samples, and must be known when tracing.
    """
    scales = np.asarray(scales, float)
    if scales.ndim != 1 or not scales.size or not (scales > 0).all():
        raise ValueError(f"scales must be a list of positive numbers, not {scales}")
    signal = jnp.asarray(signal, jnp.result_type(signal, jnp.float32))
    reach = min(signal.shape[-1] - 1, math.ceil(_SUPPORT * scales.max()))
    return ops.filter_bank(signal, _taps(np.arange(-reach, reach + 1), scales))


def scalogram(signal: jax.Array, scales: ArrayLike, columns: int) -> jax.Array:
    """The magnitude of `cwt`, resized along time: `[..., time]` to `[..., scale, columns]`.

    The mean is removed first, or an offset would show as a step at both ends.
    """
    magnitude = jnp.abs(cwt(signal - signal.mean(-1, keepdims=True), scales))
    return jax.image.resize(magnitude, (*magnitude.shape[:-1], columns), "linear")


def _taps(lags: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The wavelet's integral over each sample, `[scale, lag]`."""
    scales = scales[:, None]
    steps = np.exp(-(((lags + 1) / scales) ** 2)) - np.exp(-((lags / scales) ** 2))
    # Far tails would be denormal numbers in float32.
    steps[np.abs(lags + 0.5) > _SUPPORT * scales + 1] = 0
    return (2 / math.pi) ** 0.25 * np.sqrt(scales) * steps
