"""Format 1, written out by hand. Every release must open it: add to this file, never edit it."""

import json

import numpy as np
import pytest

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windowing
from data_pipeline.store.dataset import open_store, prepare
from tests.data_pipeline.edf_files import SETTINGS, write_corpus

FORMAT_1 = """{
  "format": 1, "name": "ward", "simulated": true, "has_patient_ids": true, "montage": "custom",
  "preprocessing":
    {"channels": ["C3-CZ", "CZ-C4"], "sfreq": 16.0, "low_hz": 0.5, "high_hz": 0.0, "notch": true},
  "problems": ["Skipped c.edf: It does not exist."],
  "recordings": [
    {"name": "a.edf", "corpus": "ward", "patient": "007", "duration": 11.0,
     "events": [[10.0, 0.5, "absz"]], "split": "test", "labels": {"syndrome": "cae"},
     "missing": [], "fingerprint": "f00d", "pieces": [[0.0, 32], [10.0, 16]], "shard": "a.f16"},
    {"name": "b.edf", "corpus": "ward", "patient": "008", "duration": 1.0,
     "events": null, "split": null, "labels": {},
     "missing": ["CZ-C4"], "fingerprint": "beef", "pieces": [[0.0, 16]], "shard": "b.f16"}
  ]
}"""


@pytest.fixture
def store(tmp_path):
    (tmp_path / "shards").mkdir()
    (tmp_path / "store.json").write_text(FORMAT_1)
    (tmp_path / "shards" / "a.f16").write_bytes(np.arange(96, dtype="<f2").tobytes())
    (tmp_path / "shards" / "b.f16").write_bytes(b"\x00\xc0\x00\x00" * 16)
    return tmp_path


def test_format_1_opens(store):
    dataset = open_store(store)
    first, second = dataset.recordings
    assert (dataset.name, dataset.simulated, dataset.sfreq) == ("ward", True, 16)
    assert dataset.problems == ("Skipped c.edf: It does not exist.",)
    assert (first.patient, first.split, first.labels) == ("007", "test", {"syndrome": "cae"})
    assert (first.events, second.events) == ((Event(10, 0.5, "absz"),), None)
    windows = dataset.windows(Windowing(1, 1))
    eeg, mask = windows.gather(slice(None))
    assert windows.onset.tolist() == [0, 1, 10, 0]
    assert eeg[:3].ravel().tolist() == list(range(96))
    assert eeg[3].tolist() == [[-2, 0]] * 16
    assert mask.tolist() == [[True, True]] * 3 + [[True, False]]


def test_what_is_written_has_every_key_of_format_1(tmp_path):
    prepare(write_corpus(tmp_path / "corpus", 1), tmp_path / "store", **SETTINGS)
    written, pinned = json.loads((tmp_path / "store/store.json").read_text()), json.loads(FORMAT_1)
    assert written["format"] == 1
    pinned["recordings"][0]["stand_ins"] = {}  # Optional.
    for part in (lambda t: t, lambda t: t["preprocessing"], lambda t: t["recordings"][0]):
        assert part(written).keys() == part(pinned).keys()


def test_a_later_format_is_neither_read_nor_overwritten(tmp_path):
    corpus, table = write_corpus(tmp_path / "corpus", 1), tmp_path / "store/store.json"
    prepare(corpus, table.parent, **SETTINGS)
    table.write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"has format 2.*Upgrade"):
        open_store(table.parent)
    with pytest.raises(InputError, match="has format 2"):
        prepare(corpus, table.parent, **SETTINGS)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("]\n}", ""),
        ('"pieces"', '"parts"'),
        ('"a.f16"', '"../a.f16"'),
        ('"a.f16"', "7"),
        ("[[0.0, 32], [10.0, 16]]", "[[0.0, 64], [10.0, -16]]"),
        ("[[0.0, 32], [10.0, 16]]", "[[0.0, 1e999]]"),
        ("[10.0, 0.5, ", '["soon", 0.5, '),
    ],
)
def test_a_damaged_table_is_refused(store, old, new):
    (store / "store.json").write_text(FORMAT_1.replace(old, new))
    with pytest.raises(InputError, match=r"store\.json is damaged"):
        open_store(store)


def test_a_shard_that_vanishes_later_is_named(store):
    windows = open_store(store).windows(Windowing(1, 1))
    (store / "shards" / "b.f16").unlink()
    assert windows.gather(slice(3))[0].shape == (3, 16, 2)
    with pytest.raises(InputError, match=r"signal of b\.edf, is missing"):
        windows.gather(slice(4))
