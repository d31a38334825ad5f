"""The TUH EEG Seizure Corpus: 2.x with `.csv` and `.csv_bi` files, and 1.5 with `.tse`."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from data_pipeline.corpora.events import (
    TUSZ_TYPES,
    events_or_none,
    make_event,
    merge_events,
)
from data_pipeline.corpora.folder import Folder, name_some
from data_pipeline.corpus import SPLIT_NAMES, UNTYPED, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.table import read_table
from data_pipeline.files.text import parse_number, read_text

MAX_SEIZURE_ROWS = 20_000

_RECORDING = re.compile(r"(?:^|/)([^_/]+)_s\d{3}_t\d{3}\.edf$", re.I)
# Below a split, 2.x has PATIENT/SESSION/MONTAGE and 1.5 has MONTAGE/GROUP/PATIENT/SESSION.
_OFFICIAL_PATH = re.compile(
    r"/([^/]+)/(?:(?:[^/]+/){2}\d\d_tcp_\w+|\d\d_tcp_\w+(?:/[^/]+){3})/[^/]+$", re.I
)
_SUFFIXES = (".csv_bi", ".csv", ".tse", ".tse_bi")
_SEIZURE_LABELS = TUSZ_TYPES | {"seiz"}
# What TUH's other corpora mark, and its seizures that are not epileptic.
_OTHER_LABELS = frozenset(
    [
        "null",
        "spsw",
        "gped",
        "pled",
        "eybl",
        "artf",
        "eyem",
        "chew",
        "shiv",
        "musc",
        "elpp",
        "elst",
        "elec",
        "calb",
        "nesz",
        "intr",
        "slow",
    ]
)
_HELD_OUT_ORDER = (None, "train", "validation", "test")

# Where a row is, its start and stop in seconds, and its label.
_Term = tuple[str, float, float, str]


def matches(folder: Folder) -> bool:
    named = [name for name in folder.signals if _RECORDING.search(name)]
    return bool(named) and (named == folder.signals or bool(folder.ending(".csv_bi", ".tse")))


def read(folder: Folder, problems: list[str]) -> list[Entry]:
    entries, unannotated = [], []
    for name in folder.signals:
        if not (match := _RECORDING.search(name)):
            continue
        found = {suffix: folder.find(name[: -len(".edf")] + suffix) for suffix in _SUFFIXES}
        files = {suffix: folder.root / file for suffix, file in found.items() if file}
        events = None
        if files:
            events = events_or_none(partial(_read_seizures, name, files, problems), name, problems)
        else:
            unannotated.append(name)
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient=match[1].lower(),
                events=events,
                line_freq=60.0,
                split=_split(folder.root, name),
            )
        )
    if unannotated:
        problems.append(f"Unlabelled, for lack of a .csv_bi or .tse: {', '.join(unannotated)}.")
    orphans = [
        name
        for name in folder.ending(".csv_bi", ".tse")
        if not folder.find(name.rpartition(".")[0] + ".edf")
    ]
    if orphans:
        problems.append(f"Annotations without an EDF file: {', '.join(orphans)}.")
    return _keep_patients_apart(entries, problems)


def _split(root: Path, name: str) -> str | None:
    # Above the given folder only the corpus's own place for it counts, so that a home folder
    # named dev is no split.
    official = _OFFICIAL_PATH.search((root / name).as_posix())
    folders = [*(official.groups() if official else ()), *reversed(name.split("/")[:-1])]
    return next(filter(None, (SPLIT_NAMES.get(part.lower()) for part in folders)), None)


def _keep_patients_apart(entries: list[Entry], problems: list[str]) -> list[Entry]:
    """Leaves a patient who is in two splits in the held-out one, which so stays official."""
    kept = {
        entry.patient: entry.split
        for entry in sorted(entries, key=lambda entry: _HELD_OUT_ORDER.index(entry.split))
    }
    dropped = Counter(entry.patient for entry in entries if entry.split != kept[entry.patient])
    problems += [
        f"Patient {patient} is in several splits, and stays only in {kept[patient]}."
        for patient in dropped
    ]
    return [entry for entry in entries if entry.split == kept[entry.patient]]


def _read_seizures(name: str, files: dict[str, Path], problems: list[str]) -> list[Event]:
    if ".csv" not in files and ".csv_bi" not in files:
        tse = files.get(".tse") or files[".tse_bi"]
        rows = list(_tse_terms(tse, problems))
        if not (found := _seizures(rows, name, problems)):
            _check_is_background(tse, rows)
        return found
    tables = {s: list(_csv_terms(files[s], problems)) for s in (".csv_bi", ".csv") if s in files}
    terms, channels = (_seizures(tables.get(s, []), name, problems) for s in (".csv_bi", ".csv"))
    # The whole-recording file gives the seizures' bounds, and the channels give their types.
    spans = list(merge_events(terms))
    bounds = _bounds(spans)
    extra = _join([row for row in channels if not _overlaps(bounds, row).any()])
    if extra and ".csv_bi" in files:
        problems.append(
            f"{name}: {len(extra)} seizure(s) are in the .csv but not in the .csv_bi, "
            "and were counted."
        )
    by_type = {
        label: _bounds([row for row in channels if row.label == label])
        for label in sorted({row.label for row in channels})
    }
    if not spans + extra:
        for suffix, rows in tables.items():
            if rows or suffix == next(iter(tables)):
                _check_is_background(files[suffix], rows)
    events = []
    for span in spans + extra:
        seconds = {
            label: total
            for label, rows in by_type.items()
            if (total := float(_overlaps(rows, span).sum()))
        }
        label = max(seconds, key=seconds.__getitem__, default=span.label)
        if len(seconds) > 1 or (not seconds and ".csv" in files):
            problems.append(
                f"{name}: the seizure at {span.onset:g} s has "
                f"{' and '.join(sorted(seconds)) or 'no type'} in the .csv, and counts as {label}."
            )
        events.append(Event(span.onset, span.duration, label))
    return events


def _check_is_background(path: Path, terms: list[_Term]) -> None:
    """A file without a seizure must say so, since a download that was cut short has none either."""
    if not terms:
        raise InputError(f"Its {path.suffix} has no row, not even of bckg. Download it again.")
    if unknown := {label for *_, label in terms} - _OTHER_LABELS - _SEIZURE_LABELS - {"bckg"}:
        raise InputError(
            f"Its {path.suffix} has labels that are not TUSZ's: {name_some(sorted(unknown))}. "
            "Write seiz or bckg."
        )


def _bounds(events: list[Event]) -> np.ndarray:
    return np.array([[event.onset for event in events], [event.end for event in events]])


def _overlaps(bounds: np.ndarray, event: Event) -> np.ndarray:
    """The seconds that `event` shares with each onset and end in `bounds`."""
    shared = np.minimum(bounds[1], event.end) - np.maximum(bounds[0], event.onset)
    return shared * (shared > 1e-6)


def _join(rows: list[Event]) -> list[Event]:
    """The stretches in which any channel has a seizure of any type."""
    spans: list[Event] = []
    for row in sorted(rows):
        onset, end = row.onset, row.end
        if spans and onset <= round(spans[-1].end, 6):
            last = spans.pop()
            onset, end = last.onset, max(last.end, end)
        spans.append(Event(onset, round(end - onset, 6), UNTYPED))
    return spans


def _seizures(terms: list[_Term], name: str, problems: list[str]) -> list[Event]:
    events: list[Event] = []
    doubts: set[str] = set()
    for where, start, stop, label in terms:
        if label == "bckg":
            continue
        if label not in _SEIZURE_LABELS:
            doubts.add(f"{name}: the label {label[:40]!r} is no seizure, and counts as background.")
        elif start == stop:
            doubts.add(f"{name}: a seizure at {start:g} s has no length and was left out.")
        else:
            events.append(make_event(start, stop, label, where))
        if len(events) > MAX_SEIZURE_ROWS:
            raise InputError(
                f"{where}: over {MAX_SEIZURE_ROWS:,} seizure rows, the limit. Check it."
            )
    problems += sorted(doubts)
    return events


def _csv_terms(path: Path, problems: list[str]) -> Iterator[_Term]:
    table = read_table(path, ("start_time", "stop_time", "label"), problems)
    for row in table.rows:
        label = row.cells.get("label", "").lower()
        if label == "bckg":
            yield "", 0.0, 0.0, label
            continue
        start, stop = table.seconds(row, "start_time"), table.seconds(row, "stop_time")
        if start is None or stop is None or len(label) < len("seiz"):
            raise table.error(row, "a time or the label is missing. Download the file again")
        yield f"{path}, line {row.line}", start, stop, label


def _tse_terms(path: Path, problems: list[str]) -> Iterator[_Term]:
    text = read_text(path, problems)
    if not text.strip():
        raise InputError(f"{path} is empty. Download it again.")
    for number, line in enumerate(text.split("\n"), start=1):
        cells, where = line.lower().split(), f"{path}, line {number}"
        if not cells or cells[0].startswith(("version", "#")):
            continue
        try:
            start, stop, label = parse_number(cells[0]), parse_number(cells[1]), cells[2]
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{where} is not a start, a stop and a label. Download the file again."
            ) from error
        yield where, start, stop, label
