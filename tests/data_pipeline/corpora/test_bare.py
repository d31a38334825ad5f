import pytest

from data_pipeline.corpora import read_corpus
from data_pipeline.errors import InputError
from tests.data_pipeline.corpora.layouts import edf, edf_plus, events, mentions, write

SEIZURE = edf(annotations=((1, 3, "Seizure"),))
QUIET = edf_plus()


def test_subfolders_are_patients(tmp_path):
    files = {"007/day 1/a.EDF": SEIZURE, "007/b.edf": QUIET, "Ä/c.edf": QUIET, "Ä/._c.edf": b"x"}
    corpus = read_corpus(write(tmp_path, files))
    assert (corpus.layout, corpus.has_patient_ids, corpus.problems) == ("folder", True, ())
    assert [entry.patient for entry in corpus.entries] == ["007", "007", "Ä"]
    assert events(corpus) == {"a.EDF": [(1, 4, "sz")], "b.edf": [], "c.edf": []}


def test_without_any_seizure_the_corpus_is_unlabelled(tmp_path):
    corpus = read_corpus(write(tmp_path, {"a.edf": edf(), "b.edf": edf(), "c.edf": b"text"}))
    assert (events(corpus), corpus.has_patient_ids) == ({"a.edf": None, "b.edf": None}, False)
    assert mentions(corpus.problems, "each counts as a patient")
    assert mentions(corpus.problems, "Skipped", "c.edf")


def test_a_level_too_high_is_pointed_out(tmp_path):
    corpus = read_corpus(write(tmp_path, {"export/a/1.edf": SEIZURE, "export/b/1.edf": SEIZURE}))
    assert mentions(corpus.problems, "export, which counts as one patient")


def test_split_folders(tmp_path):
    corpus = read_corpus(write(tmp_path, {"Train/a/1.edf": SEIZURE, "test/b/1.edf": SEIZURE}))
    assert {entry.patient: entry.split for entry in corpus.entries} == {"a": "train", "b": "test"}
    with pytest.raises(InputError, match="a in both train and test"):
        read_corpus(write(tmp_path, {"test/a/2.edf": SEIZURE}))
