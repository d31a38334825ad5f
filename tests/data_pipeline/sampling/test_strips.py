import numpy as np
import pytest

from data_pipeline.sampling.strips import Strips, favoured
from data_pipeline.signal.windows import Windowing
from data_pipeline.store.dataset import open_dataset


@pytest.mark.parametrize("stride", [1, 2, 0.75])
def test_each_window_is_one_step_of_one_strip_mirrored_ends_included(corpus, stride):
    dataset = open_dataset([corpus], sfreq=64, low_hz=0.5, high_hz=0, notch=False)
    windows = dataset.windows(Windowing(4, stride, 3, 5))
    windows = windows.select(np.random.default_rng(0).random(len(windows)) < 0.7)
    strips = Strips.of(windows, 64, 7)
    assert sorted(strips.rows[strips.rows >= 0]) == list(range(len(windows)))
    rows = np.r_[:20, len(windows) - 20 : len(windows)]
    strip, step = np.divmod(strips.places[rows], 7)
    long = strips.windows.gather(strip)[0]
    cut = [signal[64 * k :][: windows.n_times] for signal, k in zip(long, step, strict=True)]
    np.testing.assert_array_equal(cut, windows.gather(rows)[0])
    np.testing.assert_array_equal(strips.labels(np.arange(len(windows)))[strip, step], rows)


def test_edges_hard_negatives_and_small_patients_are_favoured():
    labels = np.array([[0, 1], [1, 1], [0, -1], [-1, -1], *[[0, 0]] * 5])
    drawn, kinds = favoured(labels, patients=np.array([0, 0, 0, 0, 1, 2, 2, 2, 2]))
    assert np.bincount(drawn).tolist() == [3, 1, 1, 0, 2, 1, 1, 1, 1]
    assert dict(zip(drawn.tolist(), kinds.tolist(), strict=True)) == (
        {0: 2, 1: 2} | {2: 1} | dict.fromkeys(range(4, 9), 0)
    )
