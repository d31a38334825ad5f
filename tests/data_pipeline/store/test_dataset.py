import shutil
import subprocess
import sys

import numpy as np
import pytest

from data_pipeline.cache import cache_folder
from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windowing
from data_pipeline.store.dataset import prepare
from tests.data_pipeline.edf_files import (
    BANANA,
    ELECTRODES,
    SETTINGS,
    eeg,
    everything,
    opened,
    preprocess,
    write_corpus,
    write_edf,
)

WINDOWING = Windowing(4, 2)


@pytest.fixture
def corpus(tmp_path):
    return write_corpus(tmp_path / "north", patients=2)


@pytest.mark.parametrize("prepared", [False, True])
def test_corpora_join_on_their_common_montage_with_distinct_patients(corpus, tmp_path, prepared):
    without_o = [name for name in ELECTRODES if name[0] != "O"]
    south = write_corpus(tmp_path / "south", patients=2, seed=1, rate=500, electrodes=without_o)
    north = tmp_path / "store" if prepared else corpus
    if prepared:
        prepare(corpus, north, **SETTINGS)
    dataset = opened(north, south)
    common = tuple(pair for pair in BANANA if "O" not in pair)
    assert (dataset.name, dataset.preprocessing.channels) == ("north+south", common)
    assert [r.patient for r in dataset.recordings] == [
        "north/p0",
        "north/p1",
        "south/p0",
        "south/p1",
    ]
    apart = [everything(opened(path, montage=common), WINDOWING) for path in (corpus, south)]
    np.testing.assert_array_equal(everything(dataset, WINDOWING), np.concatenate(apart))


def test_folders_of_one_name_stay_distinct_and_a_repeated_one_counts_once(corpus, tmp_path):
    other = write_corpus(tmp_path / "old" / "north", patients=2, seed=1)
    assert len({r.patient for r in opened(corpus, other).recordings}) == 4
    assert [r.patient for r in opened(corpus, corpus / ".." / "north").recordings] == ["p0", "p1"]


def test_namesakes_are_reported(corpus, tmp_path):
    south = write_corpus(tmp_path / "south", patients=1, seed=1)
    (problem,) = opened(corpus, south).problems
    assert "patient id(s) p0, taken as different people" in problem


def test_parts_of_a_published_corpus_share_their_patients(tmp_path):
    for seed, case in enumerate(("chb01", "chb21")):
        write_edf(tmp_path / case / f"{case}_01.edf", eeg(seed=seed))
    dataset = opened(tmp_path / "chb01", tmp_path / "chb21")
    assert [r.patient for r in dataset.recordings] == ["chbmit/chb01"] * 2


def test_corpora_without_a_common_channel_are_refused(corpus, tmp_path):
    depth = write_corpus(tmp_path / "depth", electrodes=("LH1", "LH2"))
    with pytest.raises(InputError, match="no EEG channel in common"):
        opened(corpus, depth)


def test_one_signal_under_two_patients_is_reported(corpus):
    shutil.copy(corpus / "p0.edf", corpus / "p1.edf")
    assert opened(corpus).problems == ("p1.edf of p1 has the same signal as p0.edf of p0.",)


def test_a_moved_store_opens_without_its_corpus(corpus, tmp_path):
    expected = everything(prepare(corpus, tmp_path / "store", **SETTINGS), WINDOWING)
    shutil.rmtree(corpus)
    moved = (tmp_path / "store").rename(tmp_path / "moved")
    np.testing.assert_array_equal(everything(opened(moved), WINDOWING), expected)


def test_masks_follow_each_recording(corpus):
    write_edf(corpus / "p1.edf", eeg(electrodes=ELECTRODES[:-1]))
    dataset = opened(corpus)
    signals, masks = dataset.windows(Windowing(20, 20)).gather(np.array([1, 0]))
    assert masks.tolist() == [[True] * 17 + [False], [True] * 18]
    assert not signals[0, :, -1].any()
    assert [r.name for r in opened(corpus, min_channels=18).recordings] == ["p0.edf"]


def test_a_store_says_which_pairs_stand_in(corpus, tmp_path):
    write_edf(corpus / "p1.edf", eeg(electrodes=("AF7", "TP9")))
    prepare(corpus, tmp_path / "store", montage="any", **SETTINGS)
    dataset = opened(tmp_path / "store")
    assert [r.stand_ins for r in dataset.recordings] == [{}, {"FP1-F7": "AF7-TP9"}]
    expected = everything(opened(corpus, montage=("AF7-TP9", "C3")), Windowing(20, 20))
    np.testing.assert_array_equal(
        everything(dataset, Windowing(20, 20))[1, :, 0], expected[1, :, 0]
    )


def test_windows_keep_their_times_and_mirror_their_context_at_a_gap(corpus):
    write_edf(corpus / "p0.edf", eeg(), stamps=[*range(9), *range(50, 61)], reserved="EDF+D")
    windows = opened(corpus).windows(Windowing(4, 2, before=3, after=1))
    windows = windows.select(windows.recording == 0)
    assert windows.onset.tolist() == [0, 2, 4, 50, 52, 54, 56]
    pieces = np.split(preprocess(corpus / "p0.edf")[0], [9 * 128])
    first, second = (np.pad(piece, ((384, 128), (0, 0)), "reflect") for piece in pieces)
    expected = [first[i * 256 :][:1024] for i in range(3)]
    expected += [second[i * 256 :][:1024] for i in range(4)]
    np.testing.assert_array_equal(windows.gather(slice(None))[0], expected)
    assert windows.gather(slice(0))[0].shape == (0, 1024, 18)


@pytest.mark.parametrize("windowing", [(0, 1), (4, 0.001), (4, 2, -1), (np.nan, 1)])
def test_impossible_windows_are_refused(windowing):
    with pytest.raises(InputError, match="cannot be cut"):
        Windowing(*windowing).grid(128)


def test_the_cache_follows_its_variable(corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path / "cache"))
    opened(corpus)
    assert len(list((tmp_path / "cache").rglob("*.f16"))) == 2
    monkeypatch.delenv("JAXSZ_CACHE")
    assert "jaxsz" in cache_folder().parts


def test_reading_edf_loads_no_framework(corpus):
    code = (
        "import sys, data_pipeline.batches, data_pipeline.streaming, data_pipeline.tfds\n"
        "from data_pipeline.store.dataset import open_dataset\n"
        f"open_dataset([sys.argv[1]], **{SETTINGS})\n"
        "print(sorted({'jax', 'jaxsz', 'tensorflow', 'mne'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, corpus], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("name", "patients", "seizures", "seconds", "channels"),
    [("chbmit-excerpts", 16, 53, 2334, 18), ("siena-excerpts", 10, 28, 1565, 14)],
)
def test_real_excerpts(real_data, name, patients, seizures, seconds, channels):
    dataset = opened(real_data / name)
    events = [event for recording in dataset.recordings for event in recording.events]
    assert len({recording.patient for recording in dataset.recordings}) == patients
    assert (len(events), round(sum(event.duration for event in events))) == (seizures, seconds)
    signals = everything(dataset, Windowing(4, 16)).astype(np.float32)
    assert signals.shape[1:] == (512, channels)
    assert 5 < np.median(signals.std(axis=1)) < 100
