"""The rival: untuned boosted trees on measures of rhythm, which read 13 s."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, stats
from sklearn.ensemble import HistGradientBoostingClassifier

from data_pipeline.signal.windows import Windowing
from jaxsz.config.schema import Events
from jaxsz.evaluation.calibration import Calibration
from jaxsz.evaluation.predictions import Predictions
from jaxsz.runs.parts import Part

WINDOWS = Windowing(seconds=4, stride=1)
RULES = Events(smooth_seconds=5, min_seconds=6)
_BANDS_HZ = (0.5, 2, 4, 8, 13, 20, 30, 45)
_LAGS_SECONDS = (0.06, 0.125, 0.25, 0.5, 1.5)


class Trees:
    """Holds the features of every window of a dataset, which `cache` keeps between calls."""

    def __init__(self, whole: Part, cache: Path) -> None:
        if not cache.exists():
            pieces = (np.flatnonzero(whole.windows.piece == p) for p in set(whole.windows.piece))
            ordered = sorted(pieces, key=lambda rows: rows[0])
            np.save(cache, np.vstack([_of_piece(whole, rows) for rows in ordered]))
        self._whole, self._features = whole, np.load(cache)

    def fit(self, patients: list[str], seed: int) -> HistGradientBoostingClassifier:
        rows = self._rows(patients)[::2]
        trees = HistGradientBoostingClassifier(class_weight="balanced", random_state=seed)
        return trees.fit(self._features[rows], self._whole.main_labels[rows])

    def predict(self, trees: HistGradientBoostingClassifier, patients: list[str]) -> Predictions:
        odds = trees.decision_function(self._features[self._rows(patients)])
        logits = {"detection": np.column_stack([0 * odds, odds])}
        return self._whole.of_patients(patients).predictions(logits, Calibration())

    def _rows(self, patients: list[str]) -> np.ndarray:
        own = np.isin([r.patient for r in self._whole.dataset.recordings], patients)
        return np.flatnonzero(own[self._whole.windows.recording])


def _of_piece(whole: Part, rows: np.ndarray) -> np.ndarray:
    eeg, mask = whole.windows.gather(rows)
    each = _of_windows(eeg[..., mask[0]].swapaxes(1, 2).astype(np.float32), whole.dataset.sfreq)
    around = sliding_window_view(np.pad(each, [(4, 4), (0, 0), (0, 0)], "edge"), 9, axis=0)
    each = np.dstack([around.mean(-1), around.std(-1)])
    return np.hstack([each.min(1), np.median(each, 1), each.max(1), each.std(1)])


def _of_windows(x: np.ndarray, sfreq: float) -> np.ndarray:
    """From `[window, channel, time]` to `[window, channel, feature]`."""
    n_times, slope = x.shape[-1], np.abs(np.diff(x))
    power = np.abs(fft.rfft(x * np.hanning(n_times).astype(np.float32))) ** 2 + 1e-3
    edges = np.searchsorted(fft.rfftfreq(n_times, 1 / sfreq), _BANDS_HZ)
    bands = np.dstack([power[..., low:high].sum(-1) for low, high in pairwise(edges)])
    log_power = np.log(power[..., : edges[-1]])
    prominence = log_power - ndimage.uniform_filter1d(log_power, 21)
    measures = [
        bands / bands.sum(-1, keepdims=True),
        np.log(slope.mean(-1) + 1e-3),
        stats.kurtosis(x, -1),
        np.abs(stats.skew(x, -1)),
        *(prominence[..., low:high].max(-1) for low, high in pairwise(edges[1:-1])),
    ]
    lags = np.rint(np.multiply(_LAGS_SECONDS, sfreq)).astype(int)
    for signal in (x, slope):
        centred = signal - signal.mean(-1, keepdims=True)
        correlation = fft.irfft(np.abs(fft.rfft(centred, 3 * n_times // 2)) ** 2)
        peaks = [correlation[..., low:high].max(-1) for low, high in pairwise(lags)]
        measures.append(np.dstack(peaks) / (correlation[..., :1] + 1e-6))
    return np.nan_to_num(np.dstack(measures))
