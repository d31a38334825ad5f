import pytest

from data_pipeline.corpora import read_corpus
from tests.data_pipeline.corpora.layouts import (
    OLD_TRAIN,
    TUSZ,
    TUSZ_1_5,
    TUSZ_DEV,
    TUSZ_TRAIN,
    events,
    mentions,
    tusz_csv,
    write,
)

FIRST = "aaaaaaaa_s001_t000.edf"
EXPECTED = {
    FIRST: [(12.5, 48.25, "cpsz"), (300, 310.1234, "absz")],
    "aaaaaaab_s002_t001.edf": [],
    "aaaaaaac_s001_t000.edf": [(5, 65, "tcsz")],
}


def splits(corpus):
    return {entry.patient: entry.split for entry in corpus.entries}


@pytest.mark.parametrize("entered", ["", "dev", "dev/v2.0.3", "dev/v2.0.3/edf"])
def test_events_types_and_official_split(tmp_path, entered):
    write(tmp_path / "dev/v2.0.3", TUSZ)
    corpus = read_corpus(tmp_path / entered)
    assert (corpus.layout, events(corpus)) == ("tusz", EXPECTED)
    assert splits(corpus) == {"aaaaaaaa": "train", "aaaaaaab": "validation", "aaaaaaac": "test"}
    assert len(corpus.problems) == 2
    assert mentions(corpus.problems, "at 0 s has no length")
    assert mentions(corpus.problems, "fnsz and tcsz", "counts as tcsz")


@pytest.mark.parametrize("entered", ["edf/train", "edf/train/aaaaaaaa", f"{TUSZ_TRAIN}.edf"])
def test_a_part_of_the_corpus_keeps_its_split(tmp_path, entered):
    corpus = read_corpus(write(tmp_path, TUSZ) / entered)
    assert events(corpus) == {FIRST: EXPECTED[FIRST]}
    assert (splits(corpus), corpus.problems) == ({"aaaaaaaa": "train"}, ())


def test_an_enclosing_folder_named_dev_is_no_split(tmp_path):
    files = {name.removeprefix("edf/train/"): TUSZ[name] for name in TUSZ if "train" in name}
    assert splits(read_corpus(write(tmp_path / "dev/mine", files))) == {"aaaaaaaa": None}


def test_version_1_5(tmp_path):
    corpus = read_corpus(write(tmp_path, TUSZ_1_5))
    assert events(corpus) == {
        "00000254_s005_t000.edf": [(36.8868, 183.3055, "cpsz"), (183.3055, 200, "gnsz")],
        "00000027_s001_t001.edf": [],
    }
    assert splits(corpus) == {"00000254": "train", "00000027": "validation"}
    assert splits(read_corpus((tmp_path / OLD_TRAIN).parent)) == {"00000254": "train"}


@pytest.mark.parametrize(
    ("removed", "expected"),
    [
        ([".csv_bi"], EXPECTED[FIRST]),
        ([".csv"], [(12.5, 48.25, "sz"), (300, 310.1234, "sz")]),
        ([".csv", ".csv_bi"], None),
    ],
)
def test_a_download_that_lacks_annotation_files(tmp_path, removed, expected):
    files = {name: TUSZ[name] for name in TUSZ if name.removeprefix(TUSZ_TRAIN) not in removed}
    assert events(read_corpus(write(tmp_path, files)))[FIRST] == expected


def test_a_seizure_that_only_the_channels_have_is_counted(tmp_path):
    rows = tusz_csv("FP1-F7,1.0000,3.0000,mysz", "F7-T3,2.0000,4.0000,mysz")
    corpus = read_corpus(write(tmp_path, TUSZ | {f"{TUSZ_DEV}.csv": rows}))
    assert events(corpus)["aaaaaaab_s002_t001.edf"] == [(1, 4, "mysz")]
    assert mentions(corpus.problems, "in the .csv but not in the .csv_bi")


@pytest.mark.parametrize("text", ["", tusz_csv() + "TERM,12.5000,48.2", tusz_csv("TERM,9,1,seiz")])
def test_a_damaged_file_unlabels_its_recording_alone(tmp_path, text):
    corpus = read_corpus(write(tmp_path, TUSZ | {f"{TUSZ_TRAIN}.csv_bi": text}))
    assert events(corpus) == EXPECTED | {FIRST: None}
    assert mentions(corpus.problems, "left unlabelled", ".csv_bi")


@pytest.mark.parametrize(
    ("suffix", "text", "reason"),
    [
        (".csv_bi", tusz_csv(), "no row"),
        (".csv_bi", tusz_csv("TERM,1,2,anfall"), "anfall"),
        (".tse", "version = tse_v1.0.0\n\n", "no row"),
    ],
)
def test_a_file_that_says_nothing_is_no_background(tmp_path, suffix, text, reason):
    corpus = read_corpus(
        write(tmp_path, {f"{TUSZ_DEV}.edf": TUSZ[f"{TUSZ_DEV}.edf"], TUSZ_DEV + suffix: text})
    )
    assert corpus.entries[0].events is None
    assert mentions(corpus.problems, TUSZ_DEV, "unlabelled", reason)


def test_annotations_without_their_signal_are_reported(tmp_path):
    (write(tmp_path, TUSZ) / f"{TUSZ_DEV}.edf").unlink()
    assert mentions(read_corpus(tmp_path).problems, "without an EDF", "aaaaaaab")


def test_a_patient_in_two_splits_stays_in_the_held_out_one(tmp_path):
    stem = "edf/train/aaaaaaac/s009_2015/01_tcp_ar/aaaaaaac_s009_t000"
    twice = {f"{stem}{suffix}": TUSZ[TUSZ_TRAIN + suffix] for suffix in (".edf", ".csv_bi")}
    corpus = read_corpus(write(tmp_path, TUSZ | twice))
    assert events(corpus) == EXPECTED
    assert mentions(corpus.problems, "aaaaaaac is in several splits", "only in test")
