"""The marks in files that lie beside a recording and share its name."""

import re
import struct
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from data_pipeline.corpora.event_tables import marks_in, read_marks
from data_pipeline.corpora.folder import Folder
from data_pipeline.corpora.marks import Marks
from data_pipeline.corpus import DETECTION_NOTE, UNTYPED, Event
from data_pipeline.errors import InputError
from data_pipeline.files.bids import is_detection
from data_pipeline.files.formats import (
    TEXT_SUFFIXES,
    shorter_stems,
    stem_of,
    suffix_of,
)
from data_pipeline.files.persyst import read_comments
from data_pipeline.files.table import has_header, read_table
from data_pipeline.files.text import MAX_TEXT_BYTES, parse_seconds, read_text

_MAY_HOLD_MARKS = (
    *TEXT_SUFFIXES,
    *(".seizures", ".lay", ".xml", ".xls", ".xlsx", ".ods", ".evt", ".ent", ".ann", ".annot"),
    *(".atr", ".mrk", ".vmrk", ".log", ".lbl", ".rml", ".mat", ".tev", ".ev2", ".rec", ".edf"),
)
_OURS = (DETECTION_NOTE, "_probabilities.tsv")
_TIME_COLUMNS = [
    (onset, length)
    for onset in ("onset", "start", "start_time")
    for length in ("duration", "end", "stop", "offset", "end_time", "stop_time")
]
_DAY = 86_400
_WFDB_SKIP, _WFDB_TEXT = 59, 63
_WFDB_MARKS = {32: "seizure start", 33: "seizure end"}  # As CHB-MIT uses "[" and "]".


def by_recording(folder: Folder) -> dict[str, list[str]]:
    """The files that may hold each recording's marks: those whose name begins with its own."""
    stems = {stem_of(name): name for name in folder.signals}
    found: dict[str, list[str]] = {}
    for name in folder.others:
        if not name.lower().endswith(_MAY_HOLD_MARKS) or name.endswith(_OURS):
            continue
        owners = [stems.get(stem) for stem in shorter_stems(name)]
        if (owner := next(filter(None, reversed(owners)), None)) and not is_detection(
            folder.root / name
        ):
            found.setdefault(owner, []).append(name)
    return found


def read_sidecar(
    path: Path, start: datetime | None, marks: Marks, problems: list[str]
) -> list[Event] | None:
    """A file's marks, or None if it is of no kind that is read. `start` is its recording's.

    Raises:
        InputError: It is of such a kind, and damaged.
    """
    suffix = suffix_of(path.name)
    if suffix == ".seizures":
        return list(_wfdb(path))
    if suffix == ".edf":
        return _edf(path, start)
    if suffix == ".lay":
        return read_comments(path)
    if suffix not in TEXT_SUFFIXES or suffix == ".json" or path.stat().st_size > MAX_TEXT_BYTES:
        return None
    notes: list[str] = []
    text = read_text(path, notes)
    if re.search(r"^\W*source:\s*seize ?it", text[:200], re.I | re.M):
        problems += notes
        return _seizeit(path, text)
    if not (times := next((pair for pair in _TIME_COLUMNS if has_header(text, pair)), None)):
        return None
    if times == ("onset", "duration"):
        found = read_marks(path, marks, problems)[1]
    else:
        found = marks_in(read_table(path, times, problems), marks, {}, times)
    if not found:
        raise InputError(
            f"{path.name} has no row. Give it one with the type bckg if it has no seizure."
        )
    return found


def _seizeit(path: Path, text: str) -> list[Event]:
    """SeizeIT1 lists each seizure's start, stop and type below comments. `None` is no stop."""
    found = []
    for number, line in enumerate(text.split("\n"), start=1):
        between = r"\t|;" if re.search(r"\t|;", line) else r",| +"
        cells = [cell.strip('" ') for cell in re.split(between, line.strip())]
        if not any(cells) or re.match(
            r"#(?![A-Z/0]+[!?]|N/A)", cells[0]
        ):  # No spreadsheet's error.
            continue
        try:
            onset = parse_seconds(cells[0])
            end = (
                onset if cells[1].lower() in ("none", "n/a", "nan", "") else parse_seconds(cells[1])
            )
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{path}, line {number}, is not a start and a stop. Correct it."
            ) from error
        found.append(Event(onset, end - onset, UNTYPED))
    return found or [Event(0.0, 0.0, "bckg")]


def _edf(path: Path, start: datetime | None) -> list[Event]:
    """An EDF+ file of annotations alone, whose times count from its own start."""
    import edfio

    try:
        edf = edfio.read_edf(path)
        late = (datetime.combine(start, edf.starttime) - start).total_seconds() if start else 0.0
        shift = (late + _DAY / 2) % _DAY - _DAY / 2  # Anonymising changes dates, and keeps clocks.
        return [Event(a.onset + shift, a.duration or 0.0, a.text) for a in edf.annotations]
    except Exception as error:  # A damaged file raises nearly any type there.
        raise InputError(f"{path} cannot be read as EDF+. Export it again.") from error


def _wfdb(path: Path) -> Iterator[Event]:
    """PhysioNet's annotations: words of a 6-bit code and the 10-bit samples since the last."""
    damaged = InputError(f"{path} is damaged, or holds no WFDB annotations. Download it again.")
    with path.open("rb") as file:
        data = file.read(MAX_TEXT_BYTES)
    if not (rate := re.search(rb"## time resolution: ([1-9]\d{0,5}(\.\d+)?)", data)):
        raise damaged
    at, sample = 0, 0
    try:
        while word := struct.unpack_from("<H", data, at)[0]:
            (code, count), at = divmod(word, 1024), at + 2
            if code == _WFDB_SKIP:
                high, low = struct.unpack_from("<hH", data, at)
                sample, at = sample + (high << 16) + low, at + 4
            elif code == _WFDB_TEXT:
                at += count + count % 2
            elif code < _WFDB_SKIP:
                sample += count
                if (code and sample > 0) or code in _WFDB_MARKS:
                    yield Event(sample / float(rate[1]), 0.0, _WFDB_MARKS.get(code, f"WFDB {code}"))
    except struct.error:
        raise damaged from None
