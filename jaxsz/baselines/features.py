"""Hand-made features. Each function takes microvolts `[window, channel, time]`."""

from itertools import pairwise

import numpy as np
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

BAND_EDGES_HZ = (0.5, 4, 8, 13, 30, 45)
_FLOOR = 1e-3


def bands(eeg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    """Log band powers, their shares and log line length, summarised over the channels present.

    The summaries are the minimum, the median, the maximum and the standard deviation.
    """
    power = band_powers(eeg, sfreq)
    line_length = np.abs(np.diff(eeg)).mean(-1, keepdims=True) + _FLOOR
    each = np.dstack([np.log(power), power / power.sum(-1, keepdims=True), np.log(line_length)])
    present = np.ma.masked_array(each, np.broadcast_to(~mask[..., None], each.shape))
    summaries = [present.min(1), np.ma.median(present, 1), present.max(1), present.std(1)]
    return np.hstack([summary.filled(0) for summary in summaries])


def band_powers(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """`[window, channel, band]`, above 0."""
    segment = min(round(2 * sfreq), eeg.shape[-1])
    density = _power(eeg, np.hanning(segment + 1)[:-1]).mean(-2)
    hz = fft.rfftfreq(segment, 1 / sfreq)
    ranges = [(hz >= low) & (hz < high) for low, high in pairwise(BAND_EDGES_HZ)]
    return np.stack([density[..., bins].sum(-1) for bins in ranges], axis=-1) + _FLOOR


def wavelet(eeg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    """The mean and excess kurtosis of each band of a three-level db5 transform."""
    moments = []
    for band in pywt.wavedec(eeg, "db5", level=3):
        mean = band.mean(-1)
        squares = (band - mean[..., None]) ** 2
        variance = squares.mean(-1)
        kurtosis = (squares**2).mean(-1) / np.maximum(variance, _FLOOR) ** 2 - 3
        moments += [mean, np.where(variance > _FLOOR, kurtosis, 0)]
    return np.dstack(moments)


def signal(eeg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    return eeg


def spectrum(eeg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    """The log power of one Fourier transform of the whole window."""
    return np.log(_power(eeg, np.ones(eeg.shape[-1])) + _FLOOR)


def spectrogram(eeg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    """The log power of Blackman frames of 1 s."""
    return np.log(_power(eeg, np.blackman(min(round(sfreq), eeg.shape[-1]) + 1)[:-1]) + _FLOOR)


def _power(eeg: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """`[window, channel, frame, bin]` of frames that overlap by half, less their means."""
    frames = sliding_window_view(eeg, len(taper), axis=-1)[..., :: max(len(taper) // 2, 1), :]
    frames = (frames - frames.mean(-1, keepdims=True)) * (taper / taper.sum()).astype(eeg.dtype)
    return np.abs(fft.rfft(frames)) ** 2


EXTRACTORS = {
    "bands": bands,
    "wavelet": wavelet,
    "signal": signal,
    "fft": spectrum,
    "stft": spectrogram,
}
