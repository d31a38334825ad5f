"""Filters that are fixed: a step of a discrete wavelet transform, and a bank of long ones."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.convolution import plain_convolve
from jaxsz.ops.cpu import wavelets
from jaxsz.ops.forms import pick

DB4_LOW_PASS = (
    0.230377813309,
    0.714846570553,
    0.630880767930,
    -0.027983769417,
    -0.187034811719,
    0.030841381836,
    0.032883011667,
    -0.010597401785,
)
DB4_HIGH_PASS = tuple((-1) ** i * tap for i, tap in enumerate(reversed(DB4_LOW_PASS)))


def wavelet_step(x: jax.Array) -> Sequence[jax.Array]:
    """The low and the high half of `[batch, time, map]` by the periodic db4 wavelet.

    Output `n` of each is the sum over `i` of `taps[i] * x[2 * n + i - 3]`. The length must be even.
    """

    def plain(x: jax.Array) -> Sequence[jax.Array]:
        wrapped = jnp.pad(x, [(0, 0), (3, 3), (0, 0)], "wrap")
        kernels = (np.tile(taps, (x.shape[2], 1, 1)).T for taps in (DB4_LOW_PASS, DB4_HIGH_PASS))
        return [plain_convolve(wrapped, jnp.asarray(kernel), "VALID", 2) for kernel in kernels]

    return pick(plain, x, cpu=partial(wavelets.step, DB4_LOW_PASS, DB4_HIGH_PASS))


def filter_bank(signal: jax.Array, taps: np.ndarray) -> jax.Array:
    """Cross-correlates `[..., time]` with each row of `taps`, as `[..., filter, time]`.

    The rows have an odd length and lag zero in the middle. The signal is zero beyond its ends.
    """
    n_times, reach = signal.shape[-1], taps.shape[1] // 2

    def plain(signal: jax.Array) -> jax.Array:
        length = 64 * math.ceil((n_times + reach + 1) / 64)
        kernels = np.zeros((len(taps), length))
        kernels[:, -np.arange(-reach, reach + 1)] = taps
        spectrum = jnp.fft.rfft(signal, length)[..., None, :]
        spectrum *= np.fft.rfft(kernels).astype(spectrum.dtype)
        return jnp.fft.irfft(spectrum, length)[..., :n_times]

    return pick(plain, signal, cpu=wavelets.as_one_matrix(taps, n_times))
