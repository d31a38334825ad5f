"""BIDS datasets, and the events files of SzCORE (Dan et al., 2024)."""

import logging
import re
from functools import partial
from pathlib import Path

from data_pipeline.corpora.annotations import find_seizures
from data_pipeline.corpora.events import events_or_none, is_background, make_event, tidy_events
from data_pipeline.corpora.folder import Folder, name_some
from data_pipeline.corpus import SPLIT_NAMES, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.table import Table, read_table

logger = logging.getLogger(__name__)

_RECORDING = re.compile(r"((?:.*/)?(sub-[^_/]+)(?:_[^/]*)?)_i?eeg\.[a-z.]+", re.I)
_NOT_RAW = re.compile(r"(^|/)(derivatives|sourcedata)/")
_TYPE_COLUMNS = ("eventtype", "event_type", "trial_type", "label", "value")


def read_events(path: Path) -> tuple[list[Event], float | None]:
    """The sorted seizures of an events file, and its recording's seconds if it gives them."""
    path, problems = Path(path), list[str]()
    table = read_table(path, ("onset", "duration"), problems)
    events = tidy_events(_seizures(table, problems), str(path), problems)
    lengths = {table.seconds(row, "recordingduration") for row in table.rows}
    known = sorted(length for length in lengths if length is not None)
    if known and (known[0] <= 0 or known[-1] - known[0] > 1):
        given = " and ".join(f"{length:g}" for length in sorted({known[0], known[-1]}))
        raise InputError(
            f"{path} gives a recordingDuration of {given} s. "
            "Give the length of one recording, the same on every row."
        )
    for problem in problems:
        logger.warning(problem)
    return list(events), known[-1] if known else None


def matches(folder: Folder) -> bool:
    return any(map(_RECORDING.fullmatch, folder.signals))


def read(folder: Folder, problems: list[str]) -> list[Entry]:
    found = [_RECORDING.fullmatch(name) for name in folder.signals if not _NOT_RAW.search(name)]
    homes = {match: _dataset(folder.root / match[0], match[2]) for match in found if match}
    participants = {home: _read_participants(home, problems) for home in sorted({*homes.values()})}
    entries, without_events = [], []
    for match, home in homes.items():
        name, subject = match[0], match[2]
        # Each dataset numbers its subjects from the start, so two may use one id.
        within = home.parts[len(folder.root.parts) :] if len(participants) > 1 else ()
        events = None
        if sidecar := folder.find(f"{match[1]}_events.tsv"):
            read_sidecar = partial(_read_sidecar, folder.root / sidecar, problems)
            events = events_or_none(read_sidecar, name, problems)
        else:
            without_events.append(name)
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient="/".join([*within, subject]),
                split=SPLIT_NAMES.get(home.name.lower()) if within else None,
                events=events,
                labels=participants[home].get(subject, {}),
            )
        )
    if without_events:
        problems.append(f"Unlabelled, for lack of an _events.tsv: {name_some(without_events)}.")
    return entries


def _dataset(recording: Path, subject: str) -> Path:
    """The folder that holds the subject's own."""
    return next((up.parent for up in recording.parents if up.name == subject), recording.parent)


def _read_sidecar(path: Path, problems: list[str]) -> list[Event]:
    return _seizures(read_table(path, ("onset", "duration"), problems), problems)


def _seizures(table: Table, problems: list[str]) -> list[Event]:
    column = next((name for name in _TYPE_COLUMNS if name in table.columns), None)
    if column is None:
        raise InputError(
            f"{table.path} has no eventType or trial_type column. Add one, with sz for a seizure."
        )
    is_szcore = column == "eventtype"
    seizures, notes = [], []
    for row in table.rows:
        text = row.cells.get(column, "")
        if is_background(text):
            continue
        onset, duration = table.seconds(row, "onset"), table.seconds(row, "duration")
        if is_szcore and not text:
            raise table.error(row, "the eventType is empty. Write sz or bckg")
        if onset is None:
            raise table.error(row, "the onset is empty. Give it in seconds")
        if is_szcore and text.lower().startswith("sz"):
            if duration is None:
                raise table.error(row, "the seizure's duration is empty. Give it in seconds")
            where = f"{table.path}, line {row.line}"
            seizures.append(make_event(onset, onset + duration, text, where))
        else:
            notes.append(Event(onset, duration or 0.0, text))
    described = find_seizures(notes, str(table.path), problems)
    if is_szcore and notes and not described:
        others = name_some(sorted({note.label[:40] for note in notes}))
        problems.append(
            f"{table.path.name}: {len(notes)} row(s) have an eventType that is neither bckg nor "
            f"sz ({others}) and count as background."
        )
    return seizures + described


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
