"""The Siena Scalp EEG Database, whose seizure lists give clock times typed by hand."""

import posixpath
import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from data_pipeline.corpora.events import events_or_none, make_event
from data_pipeline.corpora.folder import Folder
from data_pipeline.corpus import UNTYPED, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.files.table import read_table
from data_pipeline.files.text import read_fields

# The file as listed and the text as typed, to what was meant and why.
CORRECTIONS = {
    ("pn00-3.edf", "19.29.29"): ("18.29.29", "the recording ends before then"),
    ("pn14-3.edf", "16.17.45"): ("19.17.45", "the EDF header gives this start"),
    ("pn01.edf", "PN01.edf"): ("PN01-1.edf", "that is the patient's only file"),
    ("pn11-.edf", "PN11-.edf"): ("PN11-1.edf", "that is the patient's only file"),
}

_RECORDING = re.compile(r"(?:^|/)(PN\d\d)(-[\d.]*)?\.edf$", re.I)
_LIST = re.compile(r"(?:^|/)Seizures-list-PN\d\d\.txt$", re.I)
_CLOCK = re.compile(r"(?<![\d.:])([01]?\d|2[0-3])[.:]([0-5]\d)[.:]([0-5]\d)(?!\d)")
_KINDS = {
    "registration start time": "origin",
    "seizure start time": "start",
    "start time": "start",
    "seizure end time": "end",
    "end time": "end",
}
_SUBJECTS = "subject_info.csv"
_SUBJECT_LABELS = ("seizure", "localization", "lateralization")
_DAY = 86_400


@dataclass
class _Listing:
    """What a list says of one file: each line's number and text, by kind."""

    path: Path
    file: str
    lines: dict[str, list[tuple[int, str]]] = field(default_factory=dict)


def matches(folder: Folder) -> bool:
    named = [name for name in folder.signals if _RECORDING.search(name)]
    return bool(named) and (named == folder.signals or any(map(_LIST.search, folder.names)))


def read(folder: Folder, problems: list[str]) -> list[Entry]:
    listings: dict[str, _Listing] = {}
    for name in filter(_LIST.search, folder.names):
        try:
            listings |= _read_list(folder, name, problems)
        except InputError as error:
            problems.append(str(error))
    subjects = _read_subjects(folder, problems)
    entries, unlisted = [], []
    for name in folder.signals:
        if not (match := _RECORDING.search(name)):
            continue
        events = None
        if listing := listings.pop(name, None):
            read_seizures = partial(_seizures, listing, folder.root / name, problems)
            events = events_or_none(read_seizures, name, problems)
        else:
            unlisted.append(name)
        patient = match[1].upper()
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient=patient,
                events=events,
                line_freq=50.0,
                labels=subjects.get(patient, {}),
            )
        )
    if unlisted:  # Every file of this corpus holds a seizure, so none is taken as free of them.
        problems.append(f"Unlabelled, being in no seizure list: {', '.join(unlisted)}.")
    if absent := folder.absent(listings):
        problems.append(f"In a seizure list but not on disk: {', '.join(absent)}.")
    return entries


def _read_list(folder: Folder, name: str, problems: list[str]) -> dict[str, _Listing]:
    path, parent = folder.root / name, posixpath.dirname(name)
    listings: dict[str, _Listing] = {}
    listing = _Listing(path, "")
    for line, key, value in read_fields(path, problems):
        if key == "file name":
            file = value
            if not folder.find(posixpath.join(parent, file)):
                file = _corrected(path, value.lower(), line, value, problems)
            if file.upper().startswith("PNO"):
                file = f"PN0{file[3:]}"
                problems.append(f"{path.name}, line {line}: {value} was read as {file}.")
            file = posixpath.join(parent, file)
            listing = listings.setdefault(folder.find(file) or file, _Listing(path, value.lower()))
        elif key in _KINDS:
            listing.lines.setdefault(_KINDS[key], []).append((line, value))
    return listings


def _corrected(path: Path, file: str, line: int, text: str, problems: list[str]) -> str:
    if (file, text) not in CORRECTIONS:
        return text
    meant, reason = CORRECTIONS[file, text]
    problems.append(f"{path.name}, line {line}: {text} in {file} was read as {meant}: {reason}.")
    return meant


def _clock_times(listing: _Listing, kind: str, problems: list[str]) -> list[int]:
    """Seconds after midnight."""
    times = []
    for line, typed in listing.lines.get(kind, []):
        text = _corrected(listing.path, listing.file, line, typed, problems)
        joined = re.sub(r"^(\d) (?=\d[.:])", r"\1", text)
        found = list(_CLOCK.finditer(joined))
        if not found:
            raise InputError(
                f"{listing.path}, line {line}: {typed[:40]!r} is no clock time. Write hh.mm.ss."
            )
        # Of a clinical and an electric onset, the second is the one that shows in the EEG.
        electric = [m for m in found if joined[m.end() :].lower().lstrip(" (").startswith("elec")]
        chosen = (electric or found)[0]
        if len(found) > 1 or joined != text:
            problems.append(f"{listing.path.name}, line {line}: {typed!r} was read as {chosen[0]}.")
        times.append(3600 * int(chosen[1]) + 60 * int(chosen[2]) + int(chosen[3]))
    return times


def _seizures(listing: _Listing, edf: Path, problems: list[str]) -> list[Event]:
    origins, starts, ends = (
        _clock_times(listing, kind, problems) for kind in ("origin", "start", "end")
    )
    where = f"{listing.path}, under {edf.name}"
    if len(starts) != len(ends) or not starts:
        raise InputError(
            f"{where}: there are {len(starts)} seizure starts and {len(ends)} ends. "
            "Download the list again."
        )
    origin = _origin(origins, starts, edf, where, problems)
    events = []
    for start, end in zip(starts, ends, strict=True):
        onset = (start - origin) % _DAY
        # The nearer way round the clock: over midnight, but never a seizure of 23 hours.
        duration = (end - start + _DAY // 2) % _DAY - _DAY // 2
        events.append(make_event(float(onset), float(onset + duration), UNTYPED, where))
    return events


def _origin(
    listed: list[int], starts: list[int], edf: Path, where: str, problems: list[str]
) -> int:
    """The clock time of the first sample: the header's, unless only the list's makes sense."""
    header, seconds = None, 0.0
    try:
        recording = open_recording(edf)
    except InputError:
        pass  # Whoever reads the samples reports this; the list alone still places the seizures.
    else:
        if start := recording.start:
            header = 3600 * start.hour + 60 * start.minute + start.second
            seconds = recording.duration
    if header is None and len(set(listed)) != 1:
        raise InputError(f"{where}: there is no single registration start time. Give one.")
    if header is None:
        return listed[0]
    if set(listed) <= {header}:
        return header

    def fits(origin: int) -> bool:
        return all((start - origin) % _DAY < seconds for start in starts)

    other = next(origin for origin in listed if origin != header)
    is_blanked = header == 0  # Anonymising tools set the time to midnight.
    use_list = is_blanked or (fits(other) and not fits(header))
    problems.append(
        f"{edf.name}: the seizure list and the EDF header differ on its start by "
        f"{abs(other - header)} s. The {'list' if use_list else 'header'} was followed."
    )
    return other if use_list else header


def _read_subjects(folder: Folder, problems: list[str]) -> dict[str, dict[str, str]]:
    subjects = {}
    paths = [folder.root / name for name in folder.ending(_SUBJECTS)]
    for path in paths or filter(Path.is_file, [folder.root.parent / _SUBJECTS]):
        try:
            table = read_table(path, ("patient_id",), problems)
        except InputError as error:
            problems.append(f"The patients' labels were not read. {error}")
            continue
        for row in table.rows:
            labels = {
                column: row.cells[column] for column in _SUBJECT_LABELS if column in row.cells
            }
            subjects[row.cells.get("patient_id", "").upper()] = labels
    return subjects
