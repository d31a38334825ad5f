"""Anyone's own recordings, listed in a spreadsheet with one row an event."""

import math
import os
import posixpath
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from data_pipeline.corpora.annotations import Marked, label_files
from data_pipeline.corpora.events import is_background, make_event, tidy_events
from data_pipeline.corpora.folder import Folder, is_recording_or_file, name_some
from data_pipeline.corpora.marks import Marks, SeizureType
from data_pipeline.corpus import SPLIT_NAMES, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.formats import later_parts
from data_pipeline.files.recording import open_recording
from data_pipeline.files.table import Row, Table, read_table

FILE_NAMES = ("manifest.csv", "manifest.tsv", "manifest.txt", "manifest.csv.csv")

_EVENT_COLUMNS = ("onset", "duration", "end", "label")
_OWN_COLUMNS = ("file", "patient", "line_freq", "split", *_EVENT_COLUMNS)
_END_TOLERANCE_SECONDS = 0.011
_MAX_LEVELS_ABOVE = 3


def find(folder: Folder) -> Path | None:
    """The folder's manifest, if it has one."""
    found = [name for name in map(folder.find, FILE_NAMES) if name]
    if len(found) > 1:
        raise InputError(f"{folder.root} has both {found[0]} and {found[1]}. Keep one of them.")
    return folder.root / found[0] if found else None


def read_from_above(folder: Folder, problems: list[str]) -> tuple[Path, list[Entry]] | None:
    """An enclosing folder's manifest that lists some of these recordings, and their entries."""
    for parent in [folder.root, *folder.root.parents][: _MAX_LEVELS_ABOVE + 1]:
        path = parent / FILE_NAMES[0]
        if not (folder.signals and os.path.isfile(path)):  # noqa: PTH113
            continue
        inner = folder.root.relative_to(parent)
        names = {(inner / name).as_posix(): name for name in folder.signals}
        its_problems: list[str] = []
        try:
            entries = read(path, Folder(parent, list(names)), its_problems)
        except InputError as error:  # It may belong to something else altogether.
            problems.append(f"A manifest above these recordings was not used. {error}")
            return None
        if mine := [replace(e, name=names[e.name]) for e in entries if e.name in names]:
            problems += its_problems
            return path, mine
    return None


def read(path: Path, folder: Folder, problems: list[str]) -> list[Entry]:
    table = read_table(path, ("file", "patient"), problems)
    _check_columns(table, problems)
    rows_by_file, missing = _group_by_file(table, folder)
    if not rows_by_file:
        cause = f"none of its files exists ({name_some(missing)})" if missing else "it has no rows"
        raise InputError(f"{path}: {cause}. List each recording by its path below {folder.root}.")
    problems += [f"{name} is in {path.name} but not on disk, and was skipped." for name in missing]
    _drop_later_parts(table, folder, rows_by_file, problems)

    label_columns = [column for column in table.columns if column not in _OWN_COLUMNS]
    _unify_spellings(table, ["patient", *label_columns], problems)
    splits = _read_splits(table)
    entries = []
    for name, rows in rows_by_file.items():
        patient = _read_patient(table, name, rows)
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient=patient,
                events=_read_events(table, name, rows, problems),
                line_freq=_read_line_freq(table, name, rows),
                split=splits.get(patient),
                labels=_read_labels(name, rows, label_columns, problems),
            )
        )
    return _carry_over(entries, problems)


def _carry_over(entries: list[Entry], problems: list[str]) -> list[Entry]:
    """Lets a seizure that outlasts its file run on in the file that continues it."""
    by_patient: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_patient[entry.patient].append(entry)
    events = {entry.name: entry.events for entry in entries}
    for own in (own for own in by_patient.values() if len(own) > 1):
        timed = (_marked(entry) for entry in own if entry.events)
        if any(
            m.end > (file.seconds or math.inf) + _END_TOLERANCE_SECONDS
            for file in timed
            for m in file.marks
        ):
            found = label_files(list(map(_marked, own)), Marks(), [])
            moved = {name: new for name, new in found.items() if new not in (None, events[name])}
            problems += [
                f"{name}: A seizure is shared with the file that adjoins it." for name in moved
            ]
            events |= moved
    return [replace(entry, events=events[entry.name]) for entry in entries]


def _marked(entry: Entry) -> Marked:
    marks = [replace(event, label=SeizureType(event.label)) for event in entry.events or ()]
    marked = Marked(name=entry.name, marks=marks)
    with suppress(InputError):  # Whoever reads the samples reports this.
        recording = open_recording(entry.path)
        marked.start, marked.seconds = recording.start, recording.duration
    return marked


def _check_columns(table: Table, problems: list[str]) -> None:
    has_length = "duration" in table.columns or "end" in table.columns
    if "onset" in table.columns:
        if not has_length and any("onset" in row.cells for row in table.rows):
            raise InputError(
                f"{table.path} has an onset column but no duration or end; its columns are "
                f"{name_some(table.columns, 12)}. Name one of them duration or end, in seconds."
            )
    elif has_length or any(name.startswith(("onset", "start")) for name in table.columns):
        raise InputError(
            f"{table.path} gives times but has no onset column; its columns are "
            f"{name_some(table.columns, 12)}. Name the seizures' start onset, in seconds."
        )
    elif "label" in table.columns:
        problems.append(
            f"{table.path.name} has no onset column, so its label column, which gives a "
            "seizure's type, is unused. Rename it to use it as a label of whole recordings."
        )


def _group_by_file(table: Table, folder: Folder) -> tuple[dict[str, list[Row]], list[str]]:
    rows_by_file: dict[str, list[Row]] = defaultdict(list)
    missing: dict[str, None] = {}
    for row in table.rows:
        for column in ("file", "patient"):
            if column not in row.cells:
                raise table.error(row, f"the {column} is empty. Fill it in on every row")
        typed = posixpath.normpath(row.cells["file"].replace("\\", "/"))
        if name := _locate(typed, folder):
            rows_by_file[name].append(row)
        else:
            missing[typed] = None
    return rows_by_file, list(missing)


def _drop_later_parts(
    table: Table, folder: Folder, rows_by_file: dict[str, list[Row]], problems: list[str]
) -> None:
    """A split FIF file is read whole from its first part, so its others would count twice."""
    later = later_parts(folder.root / name for name in rows_by_file)
    for name in [name for name in rows_by_file if folder.root / name in later]:
        if timed := [row for row in rows_by_file.pop(name) if "onset" in row.cells]:
            raise table.error(
                timed[0],
                f"{name} continues another file, and is read with it. List the seizure under the "
                "first part, in seconds from that one's start",
            )
        problems.append(f"{name}: It continues another file, and is read with that one.")


def _locate(typed: str, folder: Folder) -> str | None:
    if name := folder.find(typed):
        return name
    if is_recording_or_file(folder.root / typed):
        return Path(os.path.relpath(folder.root / typed, folder.root)).as_posix()
    return None


def _unify_spellings(table: Table, columns: list[str], problems: list[str]) -> None:
    """Makes `P01` and `p01` one patient, who would otherwise land on both sides of a split."""
    for column in columns:
        first: dict[str, str] = {}
        respelled: dict[str, str] = {}
        for row in table.rows:
            if cell := row.cells.get(column):
                row.cells[column] = first.setdefault(" ".join(cell.casefold().split()), cell)
                if row.cells[column] != cell:
                    respelled[cell] = row.cells[column]
        problems += [
            f"{table.path.name}: {column} {cell!r} was taken to be {kept!r}."
            for cell, kept in respelled.items()
        ]


def _read_patient(table: Table, name: str, rows: list[Row]) -> str:
    patient = rows[0].cells["patient"]
    for row in rows:
        if row.cells["patient"] != patient:
            raise table.error(
                row,
                f"{name} belongs to {row.cells['patient']!r} here and to {patient!r} on line "
                f"{rows[0].line}. Give each file one patient",
            )
    return patient


def _read_splits(table: Table) -> dict[str, str]:
    splits: dict[str, str] = {}
    for row in table.rows:
        if cell := row.cells.get("split"):
            patient, split = row.cells["patient"], SPLIT_NAMES.get(cell.lower())
            if split is None:
                raise table.error(row, f"split {cell!r} is unknown. Use train, validation or test")
            if splits.setdefault(patient, split) != split:
                raise table.error(
                    row,
                    f"patient {patient!r} is in both {splits[patient]} and {split}. "
                    "Keep each patient in one split",
                )
    return splits


def _read_events(
    table: Table, name: str, rows: list[Row], problems: list[str]
) -> tuple[Event, ...] | None:
    if "onset" not in table.columns:
        return None
    events = [event for row in rows if (event := _read_event(table, row))]
    return tidy_events(events, name, problems)


def _read_event(table: Table, row: Row) -> Event | None:
    label = row.cells.get("label", "")
    if is_background(label):
        return None
    onset, duration, end = (table.seconds(row, name) for name in ("onset", "duration", "end"))
    if onset is None:
        if label not in ("", "0") or duration or end:
            raise table.error(
                row,
                "the onset is empty, but a seizure's label or length is given. Fill in the "
                "onset, or empty those cells for a recording without seizures",
            )
        return None
    if label == "0":
        raise table.error(
            row, "the label 0 may mean a type or no seizure. Write the type's name, or bckg"
        )
    if duration is not None:
        if end is not None and abs(onset + duration - end) > _END_TOLERANCE_SECONDS:
            raise table.error(
                row, f"onset + duration is {onset + duration:g} s but end is {end:g} s. Correct one"
            )
        end = onset + duration
    if end is None:
        raise table.error(row, "the seizure has an onset but no duration or end. Fill one in")
    return make_event(onset, end, label, f"{table.path}, line {row.line}")


def _read_line_freq(table: Table, name: str, rows: list[Row]) -> float | None:
    known = None
    for row in rows:
        line_freq = table.number(row, "line_freq")
        if line_freq not in (None, 50, 60):
            raise table.error(row, f"line_freq is {line_freq:g}. Write 50 or 60, or leave it empty")
        if line_freq and known and line_freq != known:
            raise table.error(row, f"{name} has a line_freq of both 50 and 60. Correct one")
        known = known or line_freq
    return known


def _read_labels(
    name: str, rows: list[Row], columns: list[str], problems: list[str]
) -> dict[str, str]:
    labels = {}
    for column in columns:
        values = sorted({row.cells[column] for row in rows if column in row.cells})
        if len(values) == 1:
            labels[column] = values[0]
        elif values:
            problems.append(
                f"{name}: its rows disagree on {column} ({name_some(values)}), "
                "so the recording has no such label."
            )
    return labels
