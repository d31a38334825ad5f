"""A folder that `jaxsz detect` wrote, with the annotations of its recordings if they have any."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_pipeline.corpora import read_corpus
from data_pipeline.corpus import UNTYPED, Entry
from data_pipeline.errors import InputError
from data_pipeline.files.table import read_table
from data_pipeline.places import locate, staged
from data_pipeline.signal.preprocess import Preprocessing
from jaxsz.config.schema import Events
from jaxsz.evaluation.event_files import ABOUT, EVENTS
from jaxsz.evaluation.events import DetectedEvent, Trace
from jaxsz.evaluation.predictions import Truth
from jaxsz.evaluation.scoring import average_patients, count_events, sum_by_patient
from jaxsz.evaluation.windows import Metrics
from jaxsz.report.excerpts import Cutter, file_cutter
from jaxsz.report.timelines import Timeline, judge, make_timeline, worst_first
from jaxsz.runs.detection_files import PROBABILITIES
from jaxsz.runs.files import read_json

About = dict[str, Any]

_WITH_SIDECARS = ("bids", "folder")


class Detections:
    """The detections below a folder.

    Attributes:
        abouts: By the recording's name, what `detect` noted of it.
        metrics: Event scores on the annotated recordings, and the files' problems.
        simulated: Whether any recording is.
    """

    kind = "detections"

    def __init__(self, folder: Path, data: Sequence[Path] = ()) -> None:
        self.folder = folder
        self.abouts: dict[str, About] = {
            path.relative_to(folder).as_posix().removesuffix(ABOUT): read_json(path)
            for path in sorted(folder.rglob(f"*{ABOUT}"))
        }
        self._sources = {name: Path(about["source"]) for name, about in self.abouts.items()}
        self.simulated = False
        entries = self._find_moved(data) if data else self._find_in_place()
        timelines, counts = [], []
        for name, about in self.abouts.items():
            entry, events = entries.get(name), _read_events(folder / (name + EVENTS))
            # Events that were given to be labelled would score against themselves.
            true = entry.events if entry and not about["events_given"] else None
            truth = Truth(name, entry.patient if entry else "", about["duration"], true)
            trace = _read_trace(folder / (name + PROBABILITIES), about)
            threshold = None if about["events_given"] else about["threshold"]
            marks, stride = judge(true, events), about["stride_seconds"]
            timelines.append(make_timeline(truth, trace, stride, marks, threshold=threshold))
            if true is not None:
                counts.append((truth.patient, count_events(true, events, truth.duration)))
        self.timelines = worst_first(timelines)
        patients = sum_by_patient(counts)
        self.metrics: Metrics = {
            "event": average_patients(patients.values()),
            "per_patient": {p: {"event": average_patients([c])} for p, c in patients.items()},
            "problems": [
                f"{n}: {p}" for n, about in self.abouts.items() for p in about["problems"]
            ],
        }

    def cutter(self, timeline: Timeline) -> Cutter:
        about, source = self.abouts[timeline.name], self._sources[timeline.name]
        if not source.is_file():
            raise InputError(
                "Recordings are no longer where they were. Give their new folder with --data."
            )
        return file_cutter(source, Preprocessing(**about["preprocessing"]), about["duration"])

    def _entries(self, place: Path) -> Sequence[Entry]:
        corpus = read_corpus(place)
        self.simulated |= corpus.simulated
        if corpus.layout not in _WITH_SIDECARS:
            return corpus.entries
        # Detections that were written beside their recordings would pass for annotations.
        ours = {(self.folder / name).resolve() for name in self.abouts}
        return [
            replace(entry, events=None) if _stem(entry.path) in ours else entry
            for entry in corpus.entries
        ]

    def _find_in_place(self) -> dict[str, Entry]:
        """Reads each folder that `detect` was given once, and a lone file without its folder."""
        self._sources |= _staged_sources(self.abouts)
        given = defaultdict(list)
        for name, source in self._sources.items():
            if source.is_file():
                given[source.parents[min(name.count("/"), len(source.parents) - 1)]].append(source)
        by_path: dict[Path, Entry] = {}
        for sources in given.values():
            with suppress(InputError):  # The detections stand without annotations.
                entries = self._entries(Path(os.path.commonpath(sources)))
                by_path |= {entry.path.resolve(): entry for entry in entries}
        return {name: by_path[path] for name, path in self._sources.items() if path in by_path}

    def _find_moved(self, data: Sequence[Path]) -> dict[str, Entry]:
        """Takes the one recording whose path ends most like the one that was read."""
        by_file = defaultdict(list)
        for entry in (entry for place in data for entry in self._entries(place)):
            by_file[entry.path.name].append(entry)
        found = {}
        for name, source in self._sources.items():
            alike = by_file[source.name]
            for depth in range(2, len(source.parts)):
                if len(alike) > 1:
                    alike = [e for e in alike if e.path.parts[-depth:] == source.parts[-depth:]]
            if len(alike) == 1:
                found[name] = alike[0]
        self._sources |= {name: entry.path for name, entry in found.items()}
        return found


def _staged_sources(abouts: dict[str, About]) -> dict[str, Path]:
    """Recordings in a bucket come with the folder that `detect` was given, for its annotations."""
    given = defaultdict[str, dict[str, list[str]]](dict)
    sources: dict[str, Path] = {}
    for name, about in abouts.items():
        if isinstance(url := locate(about["source"]), str):
            folder, *below = url.rsplit("/", name.count("/") + 1)
            given[folder][name] = below
    for folder, files in given.items():
        with suppress(InputError):  # The detections stand without their recordings.
            if len(files) == 1:
                sources |= {name: staged(abouts[name]["source"]) for name in files}
            else:
                root = staged(folder)
                sources |= {name: root.joinpath(*below) for name, below in files.items()}
    return sources


def _stem(recording: Path) -> Path:
    return recording.parent.resolve() / recording.stem.removesuffix("_eeg")


def _read_events(path: Path) -> list[DetectedEvent]:
    table = read_table(path, ("onset", "duration"), [])
    return [
        DetectedEvent(
            table.seconds(row, "onset") or 0.0,
            table.seconds(row, "duration") or 0.0,
            table.number(row, "confidence") or 0.0,
            tuple(filter(None, row.cells.get("channels", "").split(","))),
            row.cells.get("predictedtype", UNTYPED),
        )
        for row in table.rows
        if row.cells.get("eventtype") != "bckg"
    ]


def _read_trace(path: Path, about: About) -> Trace | None:
    if not path.is_file():
        return None
    try:
        onsets, seconds, probabilities = np.loadtxt(path, skiprows=1, ndmin=2, unpack=True)
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error}). Detect again, or delete it.") from None
    return Trace(
        onsets,
        probabilities,
        window_seconds=seconds[0],
        stride_seconds=about["stride_seconds"],
        rules=Events(**about["event_rules"]),
    )
