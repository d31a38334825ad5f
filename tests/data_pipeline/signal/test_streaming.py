import tracemalloc

import numpy as np
import pytest

from data_pipeline.files.recording import open_recording
from data_pipeline.signal.streaming import stream_windows
from data_pipeline.signal.windows import Windowing
from tests.data_pipeline.edf_files import eeg, opened, write_corpus, write_edf

ELECTRODES = ("C3", "C4", "CZ")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Pieces of several blocks, of less than a window, and of less than its context."""
    folder = write_corpus(tmp_path_factory.mktemp("corpus"), patients=1)
    stamps = [*range(391), *range(400, 402), *range(500, 507)]
    channels = eeg(400, rate=250, electrodes=ELECTRODES)
    path = write_edf(folder / "p0.edf", channels, 400, stamps=stamps, reserved="EDF+D")
    return open_recording(path), opened(folder, montage=("C3-CZ", "C4-CZ", "FZ-CZ"))


@pytest.mark.parametrize("chunk_seconds", [0.1, 7, 131, 1e6])
@pytest.mark.parametrize("windowing", [(4, 2), (3, 0.7, 9, 0), (4, 2, 1, 30), (4, 150)])
def test_any_chunk_size_gives_the_stored_windows(stored, windowing, chunk_seconds):
    (recording, dataset), windowing = stored, Windowing(*windowing)
    windows = dataset.windows(windowing)
    stream = stream_windows(
        recording, dataset.preprocessing, windowing, chunk_seconds=chunk_seconds
    )
    strips = list(stream)
    found = [s.signal[start : start + windows.n_times] for s in strips for start in s.starts]
    expected, masks = windows.gather(slice(None))
    assert np.array_equal(found, expected)
    np.testing.assert_array_equal(np.concatenate([s.onsets for s in strips]), windows.onset)
    assert stream.n_windows == len(windows)
    assert (stream.mask == masks).all()
    assert stream.missing == ("FZ-CZ",)
    assert stream.problems[-1].startswith("1 of its 3 pieces are shorter than a window")


def test_memory_does_not_grow_with_the_recording(stored, tmp_path, monkeypatch):
    monkeypatch.setattr("data_pipeline.signal.streaming.core_count", lambda: 1)

    def peak(seconds):
        path = write_edf(tmp_path / "a.edf", eeg(seconds, rate=64, electrodes=ELECTRODES), seconds)
        tracemalloc.start()
        try:
            stream = stream_windows(open_recording(path), stored[1].preprocessing, Windowing(4, 2))
            assert sum(len(strip.starts) for strip in stream) == seconds // 2 - 1
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < 1.5 * peak(2000)
