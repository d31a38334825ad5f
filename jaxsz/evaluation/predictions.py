"""A model's probabilities for a set of windows, with all that scoring them needs."""

import dataclasses
import functools
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_pipeline.corpus import Event
from data_pipeline.sampling.tasks import Task
from jaxsz.config.schema import Events
from jaxsz.evaluation.events import Trace


@dataclass(frozen=True)
class Truth:
    """One recording's annotation. `events` is None where it has no labels."""

    name: str
    patient: str
    duration: float
    events: tuple[Event, ...] | None
    corpus: str = ""


@dataclass(frozen=True, kw_only=True)
class Predictions:
    """Windows in order of recording and onset.

    Attributes:
        recordings: The recordings that are scored, those without a window too.
        recording: Each window's index into `recordings`.
        onset: Each window's start in seconds.
        event: Each window's index into its recording's events, or -1.
        tasks: The main task, and the second if there is one.
        labels: By task name, each window's class, or -1.
        probabilities: By task name, `[window, class]`, before any smoothing.
        continuous: Whether the windows cover their recordings, so that events can be cut.
    """

    recordings: tuple[Truth, ...]
    recording: np.ndarray
    onset: np.ndarray
    event: np.ndarray
    tasks: tuple[Task, ...]
    labels: dict[str, np.ndarray]
    probabilities: dict[str, np.ndarray]
    window_seconds: float
    stride_seconds: float
    continuous: bool

    @functools.cached_property
    def patient(self) -> np.ndarray:
        """Each window's patient."""
        return np.array([truth.patient for truth in self.recordings], str)[self.recording]

    @functools.cached_property
    def seizure_probability(self) -> np.ndarray:
        return seizure_probability(self.tasks[0], self.probabilities[self.tasks[0].name])

    @property
    def has_events(self) -> bool:
        return self.continuous and can_detect(self.tasks[0])

    def rows(self, recording: int) -> slice:
        """The windows of one recording."""
        return slice(*np.searchsorted(self.recording, [recording, recording + 1]))

    def trace(self, recording: int, rules: Events) -> Trace:
        rows = self.rows(recording)
        return Trace(
            self.onset[rows],
            self.seizure_probability[rows],
            window_seconds=self.window_seconds,
            stride_seconds=self.stride_seconds,
            rules=rules,
        )

    def to_bytes(self) -> bytes:
        """An `.npz` file without pickles: the arrays, and the rest as JSON under "about"."""
        about = dataclasses.asdict(self)
        arrays = {key: about.pop(key) for key in ("recording", "onset", "event")}
        for kind in ("labels", "probabilities"):
            by_task = about.pop(kind)
            arrays |= {f"{kind}_{i}": by_task[task.name] for i, task in enumerate(self.tasks)}
        buffer = io.BytesIO()
        np.savez(buffer, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def read(cls, path: Path) -> "Predictions":
        with np.load(path) as stored:
            fields = json.loads(stored["about"].tobytes())
            fields["tasks"] = tasks = tuple(map(task_from_json, fields["tasks"]))
            fields["recordings"] = tuple(map(_truth_from_json, fields["recordings"]))
            fields |= {key: stored[key] for key in ("recording", "onset", "event")}
            for kind in ("labels", "probabilities"):
                fields[kind] = {task.name: stored[f"{kind}_{i}"] for i, task in enumerate(tasks)}
        return cls(**fields)


def can_detect(task: Task) -> bool:
    """Whether some of the task's classes mean seizure and others do not."""
    return 0 < len(task.seizure) < len(task.classes)


def seizure_probability(task: Task, probabilities: np.ndarray) -> np.ndarray:
    return probabilities[:, list(task.seizure)].sum(1)


def task_from_json(fields: dict[str, Any]) -> Task:
    return Task(fields["name"], tuple(fields["classes"]), tuple(fields["seizure"]))


def _truth_from_json(fields: dict[str, Any]) -> Truth:
    events = None if fields["events"] is None else tuple(Event(**e) for e in fields["events"])
    return Truth(
        fields["name"], fields["patient"], fields["duration"], events, fields.get("corpus", "")
    )
