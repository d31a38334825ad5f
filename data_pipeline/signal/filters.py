"""Notch, band-pass and resampling as one product in the frequency domain.

The filters are zero-phase Hamming-windowed sincs, the band's with MNE's default transitions. They
are finite, so a block with a margin on both sides gives what filtering the whole signal would.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

MAINS_HZ = (50, 60)
_NOTCH_CUTOFF_HZ = 1.0  # Either side: nothing passes within 0.5 Hz, and all beyond 1.5 Hz.
_ANTI_ALIAS_SHARE = 1 / 16  # Of the lower Nyquist frequency, over which the gain falls to zero.


def _low_pass(cutoff: float, transition: float, rate: float) -> np.ndarray:
    half = math.ceil(3.3 * rate / transition) // 2
    kernel = np.sinc(2 * cutoff / rate * np.arange(-half, half + 1)) * np.hamming(2 * half + 1)
    return kernel / kernel.sum()


def _complement(kernel: np.ndarray) -> np.ndarray:
    return (np.arange(len(kernel)) == len(kernel) // 2) - kernel


@dataclass(frozen=True)
class Filter:
    """The way from one rate to another. Edges are those of the pass band; 0 is none."""

    rate_in: Fraction
    rate_out: Fraction
    low_hz: float
    high_hz: float
    notch: bool

    @property
    def margin(self) -> int:
        """Output samples on either side that one output sample depends on."""
        reach = sum(len(kernel) // 2 for kernel in kernels(self)) + 1
        return math.ceil(reach * self.rate_out / self.rate_in)

    def lengths(self, at_least: int) -> tuple[int, int]:
        """Quick transform lengths in and out that span the same time."""
        from scipy.fft import next_fast_len

        ratio = self.rate_in / self.rate_out
        # An odd rate is approximated, to a fraction of a sample a block, so lengths stay bounded.
        ratio = ratio.limit_denominator(min(2**16, math.ceil(2**18 / ratio)))
        multiple = next_fast_len(math.ceil(at_least / ratio.denominator), real=True)
        return multiple * ratio.numerator, multiple * ratio.denominator

    def apply(self, block: np.ndarray, offsets: np.ndarray, n_out: int, late: float) -> np.ndarray:
        """Filters and resamples float32 `block + offsets`, `[channel, time]`, circularly.

        The output begins `late` input samples, less than one, after the block does.
        """
        from scipy import fft

        n_in = block.shape[1]
        gains = _response(self, n_in, n_out)
        if late:
            ramp = np.exp(2j * np.pi * late / n_in * np.arange(len(gains)))
            gains = (gains * ramp).astype(np.complex64)
        spectrum = fft.rfft(block)[:, : len(gains)]
        spectrum[:, 0] += offsets * n_in
        spectrum *= gains
        return fft.irfft(spectrum, n_out)


@lru_cache(maxsize=64)
def kernels(design: Filter) -> tuple[np.ndarray, ...]:
    """The filters that are applied in turn, at the input's rate."""
    rate, low, high = float(design.rate_in), design.low_hz, design.high_hz
    top = min(rate, float(design.rate_out)) / 2
    found = []
    if low:
        width = min(max(low / 4, 2.0), low)
        found.append(_complement(_low_pass(low - width / 2, width, rate)))
    if 0 < high < top:
        width = max(min(max(high / 4, 2.0), rate / 2 - high), 0.5)
        found.append(_low_pass(high + width / 2, width, rate))
    if design.rate_in != design.rate_out:
        width = top * _ANTI_ALIAS_SHARE
        found.append(_low_pass(top - width / 2, width, rate))
    lines = {line for hz in MAINS_HZ for line in range(hz, math.ceil(top - 1.5), hz)}
    if design.notch and lines:
        narrow = _low_pass(_NOTCH_CUTOFF_HZ, 1.0, rate)
        phase = 2 * np.pi / rate * (np.arange(len(narrow)) - len(narrow) // 2)
        found.append(_complement(2 * narrow * sum(np.cos(hz * phase) for hz in sorted(lines))))
    return tuple(found)


@lru_cache(maxsize=64)
def _response(design: Filter, n_in: int, n_out: int) -> np.ndarray:
    from scipy import fft

    gains = np.full(min(n_in, n_out) // 2 + 1, n_out / n_in)
    for kernel in kernels(design):
        centred = np.roll(np.pad(kernel, (0, n_in - len(kernel))), -(len(kernel) // 2))
        gains *= fft.rfft(centred).real[: len(gains)]
    return gains.astype(np.complex64)
