import numpy as np
import pytest

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.sampling.splits import split_patients, split_windows
from data_pipeline.sampling.tasks import DETECTION, resolve_task
from tests.data_pipeline.tables import recording

SEIZURE = Event(10, 20)


def ward(count, **options):
    return [recording(f"p{i:02d}", SEIZURE, **options) for i in range(count)]


def split(recordings, task=DETECTION, fold=None, seed=0):
    return split_patients(recordings, task, fold=fold, folds=5, seed=seed)


@pytest.mark.parametrize("seed", range(20))
def test_parts_share_no_patient_and_folds_test_each_once(seed):
    rng = np.random.default_rng(seed)
    recordings = ward(5) + [
        recording(f"p{rng.integers(25):02d}", *[SEIZURE][: rng.integers(2)]) for _ in range(30)
    ]
    patients = sorted({r.patient for r in recordings})
    ictal = {r.patient for r in recordings if r.events}
    for fold in (None, *range(5)):
        parts = split(recordings, fold=fold, seed=seed)
        assert sorted([*parts.train, *parts.validation, *parts.test]) == patients
        assert parts.train & ictal and parts.validation & ictal
        assert parts.test & ictal if fold is None else parts.test == set(patients[fold::5])
        assert parts == split(recordings[::-1], fold=fold, seed=seed)


def test_the_seed_chooses_the_patients():
    splits = [split(ward(20), seed=seed) for seed in range(3)]
    assert len(set(splits)) == 3
    assert {(len(s.train), len(s.validation), len(s.test)) for s in splits} == {(12, 4, 4)}


def test_the_official_split_is_kept(caplog):
    places = {"a": "train", "b": "train", "c": "validation", "d": "test"}
    recordings = [recording(p, SEIZURE, split=part) for p, part in places.items()]
    parts = split([*recordings, recording("b", SEIZURE, split="test")])
    assert (parts.train, parts.validation, parts.test) == ({"a"}, {"c"}, {"b", "d"})
    assert "kept in the later: b" in caplog.text


def test_a_part_that_the_corpus_lacks_comes_from_its_training_patients():
    parts = split([*ward(10, split="train"), recording("z", SEIZURE, split="test")])
    assert (len(parts.train), len(parts.validation), parts.test) == (8, 2, {"z"})


def test_one_official_part_alone_is_split_anew(caplog):
    assert len(split(ward(10, split="test")).train) == 6
    assert "split anew" in caplog.text


def test_classes_of_patients_are_spread_over_the_folds():
    recordings = [recording(f"p{i:02d}", site="xy"[i % 5 == 0]) for i in range(25)]
    task, rare = resolve_task("site", recordings), {f"p{i:02d}" for i in range(0, 25, 5)}
    for fold in range(5):
        parts = split(recordings, task, fold)
        assert len(parts.test & rare) == 1
        assert parts.validation & rare and parts.train & rare


def test_unlabelled_patients_only_train():
    recordings = [*ward(5), recording("a", events=None)]
    assert all("a" in split(recordings, fold=fold).train for fold in (None, *range(5)))


@pytest.mark.parametrize(
    ("recordings", "fold", "message"),
    [
        ([recording(p) for p in "abcde"], None, "only one class, bckg"),
        ([recording(p, Event(0, 60)) for p in "abcde"], 0, "only one class, sz"),
        (ward(5, events=None), None, "no labels"),
        (ward(1), None, "1 patient.s. with labels are too few"),
        (ward(2), None, "2 patient.s. with labels are too few"),
        (ward(4), 0, "5 folds need 5 patients"),
        (ward(5), 5, "no fold 5 of 5"),
        (ward(1) + [recording(p) for p in "qrstu"], 0, "training patients hold one class"),
    ],
)
def test_too_little_data_is_refused(recordings, fold, message):
    with pytest.raises(InputError, match=message):
        split(recordings, fold=fold)


def test_window_splits_partition_the_rows():
    folds = [split_windows(103, fold=fold, folds=5, seed=1) for fold in range(5)]
    for parts in (*folds, split_windows(103, fold=None, folds=5, seed=1)):
        assert sorted(np.concatenate(parts)) == list(range(103))
        assert min(map(len, parts)) >= 16
    assert sorted(np.concatenate([test for _, _, test in folds])) == list(range(103))
    with pytest.raises(InputError, match="too few"):
        split_windows(2, fold=None, folds=5, seed=1)
