import numpy as np
import pytest

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.sampling.tasks import (
    DETECTION,
    label_windows,
    resolve_task,
    second_task,
    task_windows,
)
from data_pipeline.signal.windows import Windowing
from tests.data_pipeline.tables import dataset_of, recording

TYPED = [
    recording("a", Event(4, 8, "cpsz"), Event(30, 8, "absz"), syndrome="focal"),
    recording("b", Event(4, 8, "spsz"), Event(30, 8, "mysz"), syndrome="general"),
]


def labels(recordings, task=DETECTION):
    dataset = dataset_of(recordings)
    return label_windows(dataset.windows(Windowing(4, 4)), dataset.recordings, task).tolist()


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([Event(2, 7.9)], [1, 1, 0]),
        ([Event(2.1, 7.9)], [0, 1, 1]),
        ([Event(5, 1)], [0, 1, 0]),
        ([Event(3, 2), Event(7, 2)], [0, 1, 0]),
        ([Event(3, 2.5), Event(3.5, 2)], [0, 0, 0]),
    ],
)
def test_a_window_is_seizure_from_half_on_or_with_a_whole_event(events, expected):
    assert labels([recording("a", *events, seconds=12)]) == expected


def test_labels_agree_with_counting_samples():
    rng = np.random.default_rng(0)
    recordings, expected = [], []
    for number in range(30):
        onsets = np.sort(rng.integers(0, 50 * 16, rng.integers(4)))
        events = [(onset, rng.integers(65, 160)) for onset in onsets]
        ictal = np.zeros(60 * 16)
        for onset, length in events:
            ictal[onset : onset + length] = 1
        expected += (ictal.reshape(-1, 64).mean(1) >= 0.5).tolist()
        recordings.append(recording(str(number), *(Event(a / 16, b / 16) for a, b in events)))
    assert labels(recordings) == expected


def test_a_recording_without_annotations_has_no_labels():
    assert labels([recording("a", seconds=8, events=None), recording("b", seconds=4)]) == [
        -1,
        -1,
        0,
    ]


def test_types_are_grouped_and_restricted():
    task = resolve_task("type+background", TYPED, classes=("cpsz+spsz", "absz", "tnsz"))
    assert (task.classes, task.seizure) == (("bckg", "cpsz+spsz", "absz"), (1, 2))
    found = np.reshape(labels(TYPED, task), (2, -1))
    assert found[:, [0, 1, 8]].tolist() == [[0, 1, 2], [0, 1, -1]]


def test_auto_is_the_papers_task_where_the_labels_allow():
    assert resolve_task("auto", TYPED, paper_task="type").classes == (
        "absz",
        "cpsz",
        "mysz",
        "spsz",
    )
    assert resolve_task("auto", [recording("a", Event(1, 5))], paper_task="type") == DETECTION


def test_a_column_is_a_task():
    task = second_task("auto", TYPED)
    assert task == resolve_task("syndrome", TYPED)
    assert labels(TYPED, task) == [0] * 15 + [1] * 15
    assert second_task("auto", TYPED[:1]) is second_task("none", TYPED) is None


def test_bonn_groupings():
    sets = [recording(name, seconds=4, set=name) for name in "ZONFS"]
    task = resolve_task("ZO-N-S", sets)
    assert (labels(sets, task), task.seizure) == ([0, 0, 1, -1, 2], (2,))


@pytest.mark.parametrize(
    ("name", "message"),
    [("site", "Choose from .*syndrome"), ("syndrome", "two classes"), ("Z-S", "Bonn sets")],
)
def test_a_task_without_labels_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        resolve_task(name, TYPED[:1])


def test_the_type_task_gives_a_missed_event_a_window_of_its_own():
    events = (Event(0, 8, "cpsz"), Event(19, 2, "absz"), Event(59, 1, "absz"))
    dataset = dataset_of([recording("a", *events)])
    task = resolve_task("type", dataset.recordings)
    windows = task_windows(dataset, task, Windowing(4, 5))
    assert windows.onset.tolist() == [0, 5, 18, 56]
    assert label_windows(windows, dataset.recordings, task).tolist() == [1, 1, 0, 0]
