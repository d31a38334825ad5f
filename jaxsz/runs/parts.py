"""A run's view of a dataset: labelled windows, and predictions for them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from data_pipeline.places import locate
from data_pipeline.sampling.tasks import Task, label_windows, task_windows, window_events
from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.signal.windows import Windowing, Windows
from data_pipeline.store.dataset import Dataset, open_dataset
from jaxsz.config import Config
from jaxsz.evaluation.calibration import Calibration, softmax
from jaxsz.evaluation.predictions import Predictions, Truth
from jaxsz.models import Spec
from jaxsz.runs.scorers import Scorer

Data = str | PathLike[str] | Sequence[str | PathLike[str]]
"""A corpus, store or TFDS folder, or several."""


def windowing(config: Config, *, training: bool = False) -> Windowing:
    data = config.data
    stride = data.stride_seconds if training else data.test_stride_seconds
    return Windowing(data.window_seconds, stride, data.before_seconds, data.after_seconds)


def spec_of(preprocessing: Preprocessing, n_times: int, tasks: Sequence[Task]) -> Spec:
    heads = tuple((task.name, len(task.classes)) for task in tasks)
    return Spec(preprocessing.channels, preprocessing.sfreq, n_times, heads)


def data_paths(data: Data) -> list[Path | str]:
    return [locate(place) for place in ([data] if isinstance(data, str | PathLike) else data)]


def open_data(data: Data, config: Config, like: Preprocessing | None = None) -> Dataset:
    """Opens data as `config` asks, on the channels of an earlier run if it is to be `like` one."""
    request = config.signal_request()
    if like:
        request["montage"] = like.channels
    return open_dataset(data_paths(data), **request)


def patients_of(dataset: Dataset, windows: Windows) -> np.ndarray:
    """The patient of each of the dataset's `windows`, as a number in the order of the ids."""
    _, numbers = np.unique([r.patient for r in dataset.recordings], return_inverse=True)
    return numbers[windows.recording]


@dataclass(frozen=True)
class Part:
    """Some of a dataset's windows, with their labels by task name.

    `recordings` are those that the windows cover from end to end, which events can be scored
    on; it is None for windows that were picked one by one.
    """

    dataset: Dataset
    tasks: tuple[Task, ...]
    windows: Windows
    labels: dict[str, np.ndarray]
    recordings: np.ndarray | None

    @classmethod
    def whole(cls, dataset: Dataset, tasks: tuple[Task, ...], how: Windowing) -> "Part":
        windows = task_windows(dataset, tasks[0], how)
        labels = {task.name: label_windows(windows, dataset.recordings, task) for task in tasks}
        return cls(dataset, tasks, windows, labels, np.arange(len(dataset.recordings)))

    def __len__(self) -> int:
        return len(self.windows)

    @property
    def main_labels(self) -> np.ndarray:
        return self.labels[self.tasks[0].name]

    @property
    def recording_indices(self) -> np.ndarray:
        return np.unique(self.windows.recording) if self.recordings is None else self.recordings

    @property
    def patients(self) -> list[str]:
        return sorted({self.dataset.recordings[index].patient for index in self.recording_indices})

    def select(self, rows: np.ndarray, recordings: np.ndarray | None = None) -> "Part":
        labels = {name: values[rows] for name, values in self.labels.items()}
        return Part(self.dataset, self.tasks, self.windows.select(rows), labels, recordings)

    def of_patients(self, patients: Collection[str]) -> "Part":
        kept = np.array([recording.patient in patients for recording in self.dataset.recordings])
        return self.select(np.flatnonzero(kept[self.windows.recording]), np.flatnonzero(kept))

    def balanced_sample(self, limit: int, seed: int) -> "Part":
        """At most `limit` labelled windows, as evenly over the classes as their counts allow."""
        labels = self.main_labels
        shuffled = np.random.default_rng(seed).permutation(np.flatnonzero(labels >= 0))
        turn = np.empty(len(shuffled), np.int64)
        for label in np.unique(labels[shuffled]):
            own = labels[shuffled] == label
            turn[own] = np.arange(own.sum())
        return self.select(np.sort(shuffled[np.argsort(turn, kind="stable")[:limit]]))

    def logits(self, scorer: Scorer, description: str) -> dict[str, np.ndarray]:
        if not len(self):
            return {task.name: np.zeros((0, len(task.classes))) for task in self.tasks}
        return scorer.logits(self.windows, description)

    def predictions(self, logits: dict[str, np.ndarray], calibration: Calibration) -> Predictions:
        stored, indices, main = self.dataset.recordings, self.recording_indices, self.tasks[0].name
        return Predictions(
            recordings=tuple(
                Truth(r.name, r.patient, r.duration, r.events, r.corpus)
                for r in map(stored.__getitem__, indices)
            ),
            recording=np.searchsorted(indices, self.windows.recording).astype(np.int32),
            onset=self.windows.onset,
            event=window_events(self.windows, stored),
            tasks=self.tasks,
            labels=self.labels,
            probabilities={
                name: calibration.probabilities(values) if name == main else softmax(values)
                for name, values in logits.items()
            },
            window_seconds=self.windows.windowing.seconds,
            stride_seconds=self.windows.windowing.stride,
            continuous=self.recordings is not None,
        )
