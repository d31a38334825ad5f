"""What is predicted, and each window's class."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from data_pipeline.corpus import UNTYPED
from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windowing, Windows
from data_pipeline.store.table import StoredRecording

if TYPE_CHECKING:
    from data_pipeline.store.dataset import Dataset

logger = logging.getLogger(__name__)

BACKGROUND = "bckg"
_TYPE_TASKS = ("type", "type+background")
_BONN_GROUPING = re.compile(r"[ZONFS]+(-[ZONFS]+)+")
_TOLERANCE = 1e-6  # Seconds, far below a sample and far above rounding.

Recordings = Sequence[StoredRecording]


@dataclass(frozen=True)
class Task:
    """A set of classes. Its name and theirs say how to label any corpus.

    Attributes:
        name: "detection", "type", "type+background", a label column or a Bonn grouping.
        classes: In the order of a model's outputs. "cpsz+spsz" holds both types.
        seizure: The classes that mean seizure.
    """

    name: str
    classes: tuple[str, ...]
    seizure: tuple[int, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))  # JSON gives lists.
        object.__setattr__(self, "seizure", tuple(self.seizure))

    @property
    def column(self) -> str | None:
        """The label column that decides the class, for a task that labels whole recordings."""
        if self.name == "detection" or self.name in _TYPE_TASKS:
            return None
        return "set" if _BONN_GROUPING.fullmatch(self.name) else self.name

    def class_of(self, label: str | None) -> int:
        """The class of a seizure type or of a column's value, or -1."""
        if self.name == "detection":
            return int(label != BACKGROUND)
        if label in self.classes:
            return self.classes.index(label)
        bonn = _BONN_GROUPING.fullmatch(self.name)
        groups = (list(name) if bonn else name.split("+") for name in self.classes)
        return next((i for i, group in enumerate(groups) if label in group), -1)

    def classes_in(self, recording: StoredRecording) -> set[int]:
        """The classes that a recording holds."""
        if self.column:
            return {self.class_of(recording.labels.get(self.column))} - {-1}
        if recording.events is None:
            return set()
        found = {self.class_of(event.label) for event in recording.events}
        if sum(event.duration for event in recording.events) < recording.duration - 1:
            found.add(self.class_of(BACKGROUND))
        return found - {-1}


DETECTION = Task("detection", (BACKGROUND, UNTYPED), (1,))


def _values(recordings: Recordings, column: str) -> list[str]:
    return sorted({value for r in recordings if (value := r.labels.get(column))})


def _present(classes: Sequence[str], values: Sequence[str]) -> tuple[str, ...]:
    """The asked classes that the data holds, or every value if none is asked."""
    kept = [c for c in classes if c in values or set(c.split("+")) & set(values)]
    return tuple(kept if classes else values)


def _build(name: str, recordings: Recordings, classes: Sequence[str]) -> Task:
    if name == "detection":
        return DETECTION
    if _BONN_GROUPING.fullmatch(name):
        groups, sets = name.split("-"), "".join(name.split("-"))
        if len(set(sets)) < len(sets) or not set(sets) <= set(_values(recordings, "set")):
            raise InputError(
                f"task={name} needs each of these Bonn sets, in one group each. The data has "
                f"{', '.join(_values(recordings, 'set')) or 'none'}. Choose another task."
            )
        return Task(name, tuple(groups), tuple(i for i, group in enumerate(groups) if "S" in group))
    if name in _TYPE_TASKS:
        values = sorted({e.label for r in recordings for e in r.events or ()} - {UNTYPED})
        found = _present([c for c in classes if c != BACKGROUND], values)
        found = found if name == "type" else (BACKGROUND, *found)
        seizure = tuple(i for i, label in enumerate(found) if label != BACKGROUND)
    else:
        columns = sorted({column for r in recordings for column in r.labels})
        if name not in columns:
            choices = ", ".join(["auto", "detection", *_TYPE_TASKS, *columns])
            raise InputError(f"The data has no labels for task={name}. Choose from {choices}.")
        values = _values(recordings, name)
        found, seizure = _present(classes, values), ()
    if len(found) < 2:
        asked = f" among {', '.join(classes)}" if classes else ""
        raise InputError(
            f"task={name} needs two classes or more{asked}, and the data has "
            f"{', '.join(values) or 'no such label'}. Add labels, or use task=detection."
        )
    task = Task(name, found, seizure)
    if absent := [c for c in classes if c not in found and c != BACKGROUND]:
        logger.warning("The data has no %s, so task %s goes without.", ", ".join(absent), name)
    if unused := [value for value in values if task.class_of(value) < 0]:
        logger.info("Task %s leaves out %s.", name, ", ".join(unused))
    return task


def resolve_task(
    name: str, recordings: Recordings, *, paper_task: str = "detection", classes: Sequence[str] = ()
) -> Task:
    """Finds a task's classes in the data.

    Args:
        name: "detection"; "type" (seizure windows only); "type+background"; a label column; a Bonn
            grouping such as "ZO-NF-S"; or "auto": `paper_task` if it has labels, else detection.
        classes: Groups and restricts the classes, as in `("cpsz+spsz", "absz")`. They are the
            paper's, so with a `paper_task` of seizure types they do not bind a label column.
    """
    if name != "auto":
        foreign = paper_task in _TYPE_TASKS and name not in _TYPE_TASKS
        return _build(name, recordings, () if foreign else classes)
    try:
        return _build(paper_task, recordings, classes)
    except InputError:
        logger.info("The data has no labels for the task %s, so the task is detection.", paper_task)
        return DETECTION


def second_task(name: str, recordings: Recordings) -> Task | None:
    """The task of a second head. "auto" is the column `syndrome` if it has two values or more."""
    if name == "auto":
        name = "syndrome" if len(_values(recordings, "syndrome")) > 1 else "none"
    return None if name == "none" else _build(name, recordings, ())


def window_events(windows: Windows, recordings: Recordings) -> np.ndarray:
    """Int32 `[N]`: each seizure window's event, as an index into its recording's; else -1.

    A window is seizure if at least half of it is, or if it holds a whole event. Of several events
    it takes the one that covers most of it.
    """
    seconds = windows.seconds
    place = windows.recording * (windows.onset.max(initial=0) + 1) + windows.onset
    order = np.argsort(place, kind="stable")
    onsets = windows.onset[order]
    bounds = np.searchsorted(windows.recording[order], np.arange(len(recordings) + 1)).tolist()
    best, most = np.full(len(order), -1, np.int32), np.full(len(order), -np.inf)
    covered, holds = np.zeros(len(order)), np.zeros(len(order), bool)
    for i, recording in enumerate(recordings):
        reached = 0.0  # Overlapping events count once.
        for j, event in enumerate(recording.events or ()):
            low, high = bounds[i] + np.searchsorted(
                onsets[bounds[i] : bounds[i + 1]], (event.onset - seconds, event.end), "right"
            )
            begin = onsets[low:high]
            end = np.minimum(begin + seconds, event.end)
            overlap = end - np.maximum(begin, event.onset)
            covered[low:high] += (end - np.maximum(begin, max(event.onset, reached))).clip(0)
            holds[low:high] |= overlap >= event.duration - _TOLERANCE
            best[low:high][overlap > most[low:high]] = j
            most[low:high] = np.maximum(most[low:high], overlap)
            reached = max(reached, event.end)
    events = np.empty_like(best)
    events[order] = np.where(holds | (covered >= seconds / 2 - _TOLERANCE), best, -1)
    return events


def label_windows(windows: Windows, recordings: Recordings, task: Task) -> np.ndarray:
    """Int32 `[N]`: each window's class, or -1 where it has none in this task."""
    if column := task.column:
        classes = [task.class_of(recording.labels.get(column)) for recording in recordings]
        return np.array(classes, np.int32)[windows.recording]
    # Each recording has a row for its background, followed by one for each event.
    table: list[int] = []
    firsts = []
    for recording in recordings:
        firsts.append(len(table))
        table.append(-1 if recording.events is None else task.class_of(BACKGROUND))
        table += [task.class_of(event.label) for event in recording.events or ()]
    rows = np.array(firsts)[windows.recording] + 1 + window_events(windows, recordings)
    return np.array(table, np.int32)[rows]


def task_windows(dataset: "Dataset", task: Task, windowing: Windowing) -> Windows:
    """The windows that a task is trained and tested on.

    These are all of them, but for the task "type": it has seizure windows alone, and an event
    that the regular windows miss gets one at its centre.
    """
    windows = dataset.windows(windowing)
    if task.name != "type":
        return windows
    recordings, pieces, grid = dataset.recordings, dataset.pieces, windows.grid
    events = window_events(windows, recordings)
    windows, events = windows.select(events >= 0), events[events >= 0]
    served = set(zip(windows.recording.tolist(), events.tolist(), strict=True))
    places = set(zip(windows.piece.tolist(), windows.start.tolist(), strict=True))
    for i, recording in enumerate(recordings):
        for j, event in enumerate(recording.events or ()):
            if (i, j) in served:
                continue
            roomy = np.flatnonzero((pieces.recording == i) & (pieces.length >= grid.length))
            if len(roomy):
                centre = (event.onset + event.duration / 2 - pieces.onset[roomy]) * dataset.sfreq
                k = np.argmin(np.abs(centre - centre.clip(0, pieces.length[roomy])))
                start = round(centre[k] - grid.length / 2)
                places.add((roomy[k], min(max(start, 0), pieces.length[roomy[k]] - grid.length)))
    piece, start = np.array(sorted(places), np.int64).reshape(-1, 2).T
    windows = Windows.at(dataset, windowing, piece, start)
    events = window_events(windows, recordings)
    served = set(zip(windows.recording.tolist(), events.tolist(), strict=True))
    lost = [(i, j) for i, r in enumerate(recordings) for j in range(len(r.events or ()))]
    if lost := [key for key in lost if key not in served]:
        logger.warning(
            "%d event(s) have no window of their own, the first in %s.",
            len(lost),
            recordings[lost[0][0]].name,
        )
    return windows.select(label_windows(windows, recordings, task) >= 0)
