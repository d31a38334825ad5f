"""The CHB-MIT Scalp EEG Database: one folder and one summary file a case."""

import posixpath
import re
from functools import partial
from pathlib import Path

from data_pipeline.corpora.events import events_or_none, make_event
from data_pipeline.corpora.folder import Folder
from data_pipeline.corpus import UNTYPED, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.text import parse_number, read_fields

SAME_PERSON = {"chb21": "chb01"}

_RECORDING = re.compile(r"(?:^|/)(chb\d\d)[a-z]?_\d+\+?\.edf$", re.I)
_SUMMARY = re.compile(r"(?:^|/)chb\d\d-summary\.txt$", re.I)
_SEIZURE_KEY = re.compile(r"seizure ?\d* (start|end) time")

# A line's number, which of "count", "start" and "end" it gives, and its text.
_Field = tuple[int, str, str]


def matches(folder: Folder) -> bool:
    named = [name for name in folder.signals if _RECORDING.search(name)]
    return bool(named) and (named == folder.signals or any(map(_SUMMARY.search, folder.names)))


def read(folder: Folder, problems: list[str]) -> list[Entry]:
    cases: dict[tuple[str, str], list[str]] = {}
    for name in folder.signals:
        if match := _RECORDING.search(name):
            cases.setdefault((posixpath.dirname(name), match[1].lower()), []).append(name)
    entries = []
    summaries = {posixpath.basename(n).lower(): n for n in filter(_SUMMARY.search, folder.names)}
    for (parent, case), names in cases.items():
        beside = posixpath.join(parent, f"{case}-summary.txt")
        summary = folder.find(beside) or summaries.get(posixpath.basename(beside), beside)
        try:
            events = _read_case(folder, summary, names, problems)
        except InputError as error:
            problems.append(f"{case} is left unlabelled. {error}")
            events = {}
        if case in SAME_PERSON:
            problems.append(
                f"{case} is the same person as {SAME_PERSON[case]}, and counts as such."
            )
        entries += [
            Entry(
                path=folder.root / name,
                name=name,
                patient=SAME_PERSON.get(case, case),
                events=events.get(name),
                line_freq=60.0,
            )
            for name in names
        ]
    return entries


def _read_case(
    folder: Folder, summary: str, names: list[str], problems: list[str]
) -> dict[str, tuple[Event, ...] | None]:
    path = folder.root / summary
    fields = _read_summary(path, problems)
    events: dict[str, tuple[Event, ...] | None] = {}
    unlisted = []
    for name in names:
        if (listed := fields.pop(posixpath.basename(name).lower(), None)) is not None:
            events[name] = events_or_none(partial(_seizures, path, listed), name, problems)
        elif folder.find(f"{name}.seizures"):
            problems.append(
                f"{name} is left unlabelled: it has a .seizures file but is not in {path.name}."
            )
        else:
            unlisted.append(name)
            events[name] = ()
    if unlisted:
        problems.append(f"Not in {path.name}, and taken as seizure-free: {', '.join(unlisted)}.")
    parent = posixpath.dirname(names[0])
    if absent := folder.absent(posixpath.join(parent, file) for file in fields):
        problems.append(f"In {path.name} but not on disk: {', '.join(absent)}.")
    return events


def _read_summary(path: Path, problems: list[str]) -> dict[str, list[_Field]]:
    files: dict[str, list[_Field]] = {}
    current: list[_Field] = []
    for line, key, value in read_fields(path, problems):
        if key == "file name":
            current = files.setdefault(value.lower(), [])
        elif key.startswith("number of seizures"):
            current.append((line, "count", value))
        elif match := _SEIZURE_KEY.fullmatch(key):  # Their numbers can be wrong; order is not.
            current.append((line, match[1], value))
    if not files:
        raise InputError(f"{path} has no 'File Name:' line. Download it again.")
    return files


def _seizures(path: Path, fields: list[_Field]) -> list[Event]:
    numbers: dict[str, list[float]] = {"count": [], "start": [], "end": []}
    for line, kind, value in fields:
        try:
            numbers[kind].append(parse_number(value))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}.") from error
    starts, ends = numbers["start"], numbers["end"]
    where = f"{path}, line {fields[0][0]}" if fields else str(path)
    if not fields or {*numbers["count"], len(ends)} != {len(starts)}:
        count = f"{numbers['count'][0]:g}" if numbers["count"] else "no number of"
        raise InputError(
            f"{where}: the entry gives {count} seizures, {len(starts)} starts and {len(ends)} "
            "ends. Download the summary again."
        )
    return [make_event(*span, UNTYPED, where) for span in zip(starts, ends, strict=True)]
