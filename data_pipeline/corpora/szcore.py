"""BIDS datasets, and the events files of SzCORE (Dan et al., 2024)."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from data_pipeline.corpora.annotations import Marked, find_seizures, label_files
from data_pipeline.corpora.event_tables import read_marks
from data_pipeline.corpora.folder import Folder
from data_pipeline.corpora.marks import Marks, Meaning
from data_pipeline.corpus import SPLIT_NAMES, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.bids import inherited, is_detection, sidecars
from data_pipeline.files.recording import open_recording
from data_pipeline.files.table import Table, read_table
from data_pipeline.problems import UNLABELLED

logger = logging.getLogger(__name__)

_RECORDING = re.compile(r"((?:.*/)?(sub-[^_/]+)(?:_[^/]*)?)_i?eeg\.[a-z.\d]+", re.I)
_NOT_RAW = re.compile(r"(^|/)(derivatives|sourcedata)/")
_DESCRIBES = re.compile(
    r"(?<!electrodes)(?<!probabilities)(?<!physioevents)\.(tsv|csv)$|eeg\.json$", re.I
)
_SPLIT = re.compile(r"_split-(\d+)")
_ICTAL = "Its task is ictal, yet no seizure is marked. Add it to the events, or a row of bckg."
_NO_ROW = "Its events file has no row. If it has no seizure, give it one with the type bckg."


def read_events(path: Path) -> tuple[list[Event], float | None]:
    """The sorted seizures of an events file, and its recording's seconds if it gives them.

    The file may hold detections, so a program's marks count.
    """
    path, problems, marks = Path(path), list[str](), Marks(of_a_program=True)
    table, found = read_marks(path, marks, problems)
    events, seconds = find_seizures(found, str(path), problems, marks), _seconds(table)
    for problem in problems:
        logger.warning("%s", problem)
    return events, seconds


def read_reference(
    path: Path, name: str, marks: Marks, problems: list[str]
) -> tuple[tuple[Event, ...] | None, float | None]:
    """As `read_events`, but by the rules for labels: the seizures are None where not known."""
    table, found = read_marks(path, marks, problems)
    marked = Marked(name=name, marks=found, lack="" if found else _NO_ROW, private=False)
    return label_files([marked], marks, problems)[name], _seconds(table)


def _seconds(table: Table) -> float | None:
    lengths = {table.seconds(row, "recordingduration") for row in table.rows}
    known = sorted(length for length in lengths if length is not None)
    if known and (known[0] <= 0 or known[-1] - known[0] > 1):
        given = " and ".join(f"{length:g}" for length in sorted({known[0], known[-1]}))
        raise InputError(
            f"{table.path} gives a recordingDuration of {given} s. "
            "Give the length of one recording, the same on every row."
        )
    return known[-1] if known else None


def matches(folder: Folder) -> bool:
    return any(map(_RECORDING.fullmatch, folder.signals))


def read(folder: Folder, problems: list[str], marks: Marks | None = None) -> list[Entry]:
    found = [_RECORDING.fullmatch(name) for name in folder.signals if not _NOT_RAW.search(name)]
    homes = {match: _dataset(folder.root / match[0], match[2]) for match in found if match}
    participants = {home: _read_participants(home, problems) for home in sorted({*homes.values()})}
    subjects: dict[tuple[Path, str], list[str]] = {}
    for match, home in homes.items():
        subjects.setdefault((home, match[2]), []).append(match[0])
    labels: dict[str, tuple[Event, ...] | None] = {}
    for names in subjects.values():
        labels |= _label(folder.root, names, marks or Marks(), problems)
    entries = []
    for match, home in homes.items():
        name, subject = match[0], match[2]
        # Each dataset numbers its subjects from the start, so two may use one id.
        within = home.parts[len(folder.root.parts) :] if len(participants) > 1 else ()
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient="/".join([*within, subject]),
                split=SPLIT_NAMES.get(home.name.lower()) if within else None,
                events=labels.get(name),
                labels=participants[home].get(subject, {}),
            )
        )
    if without_events := [entry.name for entry in entries if entry.name not in labels]:
        problems.append(f"Unlabelled, for lack of an _events.tsv: {', '.join(without_events)}.")
    if strays := _strays(folder, entries):
        problems.append(
            f"Not read, as BIDS applies them to no recording here: {', '.join(strays)}."
        )
    return entries


def _dataset(recording: Path, subject: str) -> Path:
    """The folder that holds the subject's own."""
    return next((up.parent for up in recording.parents if up.name == subject), recording.parent)


def _label(
    root: Path, names: Sequence[str], marks: Marks, problems: list[str]
) -> dict[str, tuple[Event, ...] | None]:
    """The seizures of one subject's recordings, but for those without an events file."""
    labels: dict[str, tuple[Event, ...] | None] = {}
    files, before = [], None
    for name in names:
        tables = inherited(root / name, "events.tsv")[-1:]
        try:
            found = [
                m for table in tables for m in read_marks(table, marks, problems, of=root / name)[1]
            ]
        except InputError as error:
            labels[name] = None
            problems.append(f"{name}{UNLABELLED}{error}")
            continue
        # The parts of a split recording share one events file, which counts from the first.
        follows = before == (before := (_SPLIT.sub("", name), tables))
        is_settled = _has_seizures(found, marks) or any(mark.label == "bckg" for mark in found)
        if not is_settled and _has_seizures(own := _own_marks(root / name), marks):
            files.append(Marked(name=name, marks=own))
            if tables:
                problems.append(
                    f"{name}: Its events have no seizure, so its own annotations count."
                )
        elif tables:
            lack = _ICTAL if "_task-ictal_" in name and not is_settled else "" if found else _NO_ROW
            found = [] if follows else found
            files.append(Marked(name=name, marks=found, lack=lack, private=False, follows=follows))
    if len(files) > 1 and any(file.follows or _may_run_on(root, file, marks) for file in files):
        _place_in_time(root, files, problems)
    return labels | label_files(files, marks, problems)


def _has_seizures(found: Sequence[Event], marks: Marks) -> bool:
    meanings = {marks.read(mark.label).meaning for mark in found}
    return not meanings.isdisjoint((Meaning.SEIZURE, Meaning.START, Meaning.END))


def _may_run_on(root: Path, file: Marked, marks: Marks) -> bool:
    """Whether a seizure may have an end in another file. Else no other header need be read."""
    if not (found := [mark for mark in file.marks if _has_seizures([mark], marks)]):
        return False
    try:
        seconds = open_recording(root / file.name).duration
    except InputError:  # Whoever reads the samples reports this.
        return False
    return any(mark.duration <= 1 or mark.end > seconds for mark in found)


def _own_marks(path: Path) -> list[Event]:
    try:
        return open_recording(path).annotations()
    except InputError:  # Whoever reads the samples reports this.
        return []


def _strays(folder: Folder, entries: Sequence[Entry]) -> list[str]:
    """The tables beside the recordings that apply to none of them."""
    used = {file for entry in entries for file in sidecars(entry.path)}
    homes = {entry.path.parent for entry in entries}
    paths = {name: folder.root / name for name in folder.others if _DESCRIBES.search(name)}
    return [
        name
        for name, path in paths.items()
        if path.parent in homes and path not in used and not is_detection(path)
    ]


def _place_in_time(root: Path, files: Sequence[Marked], problems: list[str]) -> None:
    """A seizure may run on into the next file. `scans.tsv` has the time where headers lost it."""
    scans: dict[Path, dict[str, datetime]] = {}
    for file in files:
        with suppress(InputError):  # Whoever reads the samples reports this.
            path = root / file.name
            recording = open_recording(path)
            if (session := path.parent.parent) not in scans:
                scans[session] = _acquisition_times(session, problems)
            file.start = scans[session].get(path.name, recording.start)
            file.seconds = recording.duration


def _acquisition_times(session: Path, problems: list[str]) -> dict[str, datetime]:
    times = {}
    for path in session.glob("sub-*_scans.tsv"):
        try:
            for row in read_table(path, ("filename",), problems).rows:
                if time := row.cells.get("acq_time"):
                    name = re.split(r"[\\/]", row.cells.get("filename", ""))[-1]
                    times[name] = datetime.fromisoformat(time).replace(tzinfo=None)
        except InputError as error:
            problems.append(f"The recordings' own start times were used. {error}")
        except ValueError:
            problems.append(
                f"The recordings' own start times were used, as an acq_time in {path.name} is not "
                "written like 2020-01-31T22:00:00."
            )
    return times


def _read_participants(dataset: Path, problems: list[str]) -> dict[str, dict[str, str]]:
    if not (path := dataset / "participants.tsv").is_file():
        return {}
    try:
        table = read_table(path, ("participant_id",), problems)
    except InputError as error:
        problems.append(f"The patients' labels were not read. {error}")
        return {}
    return {
        row.cells["participant_id"]: {
            column: cell
            for column, cell in row.cells.items()
            if column != "participant_id" and not re.search("name|birth|dob|comment", column)
        }
        for row in table.rows
        if "participant_id" in row.cells
    }
