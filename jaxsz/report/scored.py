"""The folder of a run, cross-validation, evaluation or sweep, read as its parts are needed."""

import json
import zipfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.places import staged
from data_pipeline.signal.windows import Windows
from data_pipeline.store.dataset import Dataset
from jaxsz.config.schema import Events
from jaxsz.evaluation.predictions import Predictions, Truth
from jaxsz.evaluation.windows import Metrics
from jaxsz.report.errors import NotApplicableError
from jaxsz.report.excerpts import Cutter, dataset_cutter
from jaxsz.report.probe import Probe
from jaxsz.report.timelines import Timeline, detection_timelines, window_timelines, worst_first
from jaxsz.runs import record
from jaxsz.runs.files import open_folder, read_json
from jaxsz.runs.parts import open_data, windowing
from jaxsz.runs.run import Run, load


class Scored:
    """A result with a `metrics.json`. Only that file is needed; each other part may be gone.

    Attributes:
        metrics: Its scores; those of the best run for a sweep.
        sweep: A sweep's own `metrics.json`.
        homes: The folders that hold predictions, one a fold.
    """

    def __init__(self, folder: Path, data: Sequence[Path] = ()) -> None:
        self.folder, self._data = folder, data
        self.metrics: Metrics = read_json(folder / record.METRICS)
        self.kind: str = self.metrics["kind"]
        self.sweep: Metrics | None = None
        self.homes = [folder]
        if self.kind == "sweep":
            self.sweep, self.homes = self.metrics, [folder / self.metrics["best"]["run"]]
            self.metrics = read_json(self.homes[0] / record.METRICS)
        elif self.kind == "crossval":
            self.homes = [folder / f"fold-{k}" for k in range(len(self.metrics["folds"]))]

    @cached_property
    def runs(self) -> list[Path]:
        """The folders of the runs that made the predictions."""
        evaluated = self.metrics.get("sources", {}).get("run")
        return [open_folder(evaluated)] if evaluated else self.homes

    @cached_property
    def predictions(self) -> list[Predictions]:
        try:
            return [Predictions.read(home / record.PREDICTIONS) for home in self.homes]
        except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"A {record.PREDICTIONS} of {self.folder.resolve().name} is missing or damaged. "
                "Copy the folder again, whole."
            ) from None

    @cached_property
    def histories(self) -> list[list[dict[str, Any]]]:
        """The rows of each fold's and trial's training."""
        histories: dict[tuple[Path, int], list[dict[str, Any]]] = {}
        for run in self._present_runs():
            try:
                for row in map(json.loads, (run / record.HISTORY).read_bytes().splitlines()):
                    histories.setdefault((run, row["trial"]), []).append(row)
            except (KeyError, OSError, ValueError):
                raise InputError(
                    f"The {record.HISTORY} of {run.resolve().name} is missing or damaged. "
                    "Copy the folder again, whole."
                ) from None
        return list(histories.values())

    @cached_property
    def timelines(self) -> list[Timeline]:
        folds = self.predictions
        if not folds[0].has_events:
            return worst_first(list(window_timelines(folds)))
        rules = Events(**self.metrics["event_rules"])
        scores = self.metrics.get("folds", [self.metrics])
        return worst_first(
            [
                timeline
                for fold, own in zip(folds, scores, strict=True)
                for timeline in detection_timelines(fold, rules, own["threshold"])
            ]
        )

    @cached_property
    def run(self) -> Run:
        """The first fold's, since embeddings of different folds cannot be compared."""
        return load(self._present_runs()[0])

    @cached_property
    def dataset(self) -> Dataset:
        """The data that was scored."""
        remembered = self.metrics.get("sources", {}).get("data") or self.run.record.data
        remedy = "Give its new place with --data."
        return self._open(self._data or remembered, self.metrics["corpus"], remedy)

    @cached_property
    def probe(self) -> Probe:
        scored = self.predictions[0]
        if not (scored.labels[self.metrics["task"]] >= 0).any():
            raise NotApplicableError(f"{self.folder} has no labelled test window to look at.")
        places = [*map(self.place, scored.recordings)]
        return Probe(self.run, self.dataset, scored, places, of_source=self.kind != "evaluation")

    def source_and_target(self) -> dict[str, Windows]:
        """The windows of each by name, if the model has met two sets of data."""
        known = self.run.record

        def windows(paths: list[str], name: str) -> Windows:
            return self._open(paths, name, "Put it back.").windows(windowing(self.run.config))

        if self.kind == "evaluation" and self.metrics["sources"]["data"] != known.data:
            return {
                f"{known.corpus} (source)": windows(known.data, known.corpus),
                f"{self.dataset.name} (evaluated)": self.probe.tested,
            }
        if known.target and known.adapted_to:
            return {
                f"{known.corpus} (source)": self.probe.tested,
                f"{known.adapted_to} (target)": windows(known.target, known.adapted_to),
            }
        return {}

    def _open(self, paths: Sequence[str | Path], name: str, remedy: str) -> Dataset:
        """Opens data as the run reads it."""
        paths = [staged(path) for path in paths]
        if not all(Path(path).exists() for path in paths):
            raise InputError(f"The data {name} is no longer where it was. {remedy}")
        return open_data(paths, self.run.config, self.run.record.preprocessing)

    def place(self, recording: Truth | Timeline) -> int:
        """A scored recording's index in `dataset`."""
        index = self._places.get((recording.patient, recording.name, recording.duration))
        if index is None:
            raise InputError(
                f"The data {self.dataset.name} lacks recordings that were scored, or they have "
                "changed. Give the same data with --data."
            )
        return index

    def cutter(self, timeline: Timeline) -> Cutter:
        return dataset_cutter(self.dataset, self.place(timeline))

    @cached_property
    def _places(self) -> dict[tuple[str, str, float], int]:
        return {(r.patient, r.name, r.duration): i for i, r in enumerate(self.dataset.recordings)}

    def _present_runs(self) -> list[Path]:
        if gone := [run for run in self.runs if not run.is_dir()]:
            raise InputError(f"The run {gone[0].name} is no longer where it was. Put it back.")
        return self.runs
