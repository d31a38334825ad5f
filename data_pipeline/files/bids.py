"""The BIDS sidecars of a recording, and what they say of its signals.

mne-bids and pybids are not used: one opens the recording through MNE and stops at a sidecar that
a spreadsheet saved, and the other indexes the whole dataset before it answers for one file.
"""

import json
import os
import re
import time
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from data_pipeline.corpus import DETECTION_NOTE, EVENTS_FILE, Event
from data_pipeline.errors import InputError
from data_pipeline.files.labels import plain_label
from data_pipeline.files.seams import is_seam
from data_pipeline.files.signals import Recording, Signal
from data_pipeline.files.table import read_table
from data_pipeline.files.text import read_text

_NAME = re.compile(r"(sub-[^_.]+(?:_[^.]*)?)_(i?eeg)\..+", re.I)
_MOST_LEVELS = 4  # The data type, the session, the subject and the dataset.
_RECENT_NS = 2 * 10**9


_Index = dict[tuple[str, str], list[tuple[frozenset[str], Path]]]
"""A folder's sidecars and their entities, by their ending and their subject."""


def _entities(name: str) -> tuple[frozenset[str], str, str]:
    """A name's entities, the subject among them, and its ending."""
    *entities, ending = name.lower().split("_")
    return frozenset(entities), next((e for e in entities if e.startswith("sub-")), ""), ending


@lru_cache(maxsize=64)
def _index(folder: Path, _changed: int) -> _Index:
    index: _Index = {}
    for path in sorted(folder.iterdir()):
        entities, subject, ending = _entities(path.name)
        index.setdefault((ending, subject), []).append((entities, path))
    return index


def _sidecars_in(folder: Path) -> _Index:
    """Thousands of recordings ask for the dataset's folder, so a settled one is listed once."""
    try:
        changed, now = folder.stat().st_mtime_ns, time.time_ns()
        return _index(folder, changed if abs(now - changed) > _RECENT_NS else now)
    except OSError:
        return {}


@lru_cache(maxsize=64)
def _levels(folder: str) -> list[Path]:
    """The folders from the dataset's down to this one."""
    levels = [Path(folder)]
    while len(levels) < _MOST_LEVELS and re.fullmatch(r"i?eeg|(sub|ses)-.+", levels[0].name, re.I):
        levels.insert(0, levels[0].parent)
    return levels


def inherited(path: Path, ending: str) -> list[Path]:
    """The files such as `events.tsv` that apply to a file, the most specific last.

    A file applies if it lies in the same folder or above, and has no entity that `path` lacks.
    """
    (entities, subject, _), found = _entities(path.name), []
    folder = os.path.abspath(path.parent)  # noqa: PTH100 - a link's own place counts.
    for index in map(_sidecars_in, _levels(folder)):
        files = [file for owner in {"", subject} for file in index.get((ending, owner), ())]
        found += [file for _, file in sorted((len(own), f) for own, f in files if own <= entities)]
    return [file for file in found if not is_detection(file)]


def is_detection(path: Path) -> bool:
    """Whether `jaxsz detect` wrote this events file, which must not pass for a reader's."""
    stem = path.name.removesuffix(EVENTS_FILE)
    return stem != path.name and path.with_name(stem + DETECTION_NOTE).exists()


def read_metadata(paths: list[Path], problems: list[str]) -> dict[str, Any]:
    """The keys of JSON files, in lower case. A later file's value replaces an earlier one's."""
    merged: dict[str, Any] = {}
    for path in paths:
        try:
            merged |= {k.lower(): v for k, v in json.loads(read_text(path, problems)).items()}
        except (json.JSONDecodeError, AttributeError, RecursionError) as error:
            cause = error if isinstance(error, json.JSONDecodeError) else "it holds no keys"
            raise InputError(f"{path} is not a JSON sidecar: {cause}. Correct it.") from error
    return merged


def sidecars(path: Path) -> list[Path]:
    """Every file that `describe` reads for a recording."""
    if not (match := _NAME.fullmatch(path.name)):
        return []
    endings = (f"{match[2].lower()}.json", "channels.tsv", "events.tsv")
    return [file for ending in endings for file in inherited(path, ending)]


def describe(recording: Recording, path: Path) -> None:
    """Gives a recording the types, references, bad channels and seams that its sidecars state."""
    if not (match := _NAME.fullmatch(path.name)):
        return
    kind, notes = match[2].lower(), list[str]()
    about = inherited(path, f"{kind}.json")
    try:
        reference = read_metadata(about, notes).get(f"{kind}reference")
    except InputError as error:
        reference = None
        notes.append(f"Its reference is not known. {_without_folders(error, about)}")
    recording.signals = tuple(
        replace(
            signal,
            kind=signal.kind or ("ieeg" if kind == "ieeg" else ""),
            reference=signal.reference or (reference if isinstance(reference, str) else ""),
        )
        for signal in recording.signals
    )
    if tables := inherited(path, "channels.tsv"):
        try:
            recording.signals = _with_channels(recording.signals, tables[-1], notes)
        except InputError as error:
            notes.append(f"Its bad channels are not known. {_without_folders(error, tables)}")
    recording.problems += tuple(notes)
    if tables := inherited(path, "events.tsv"):
        recording.stated_seams += _seams(tables[-1])


def _without_folders(error: InputError, paths: list[Path]) -> str:
    text = str(error)
    for path in paths:
        text = text.replace(str(path), path.name)
    return text


def _with_channels(signals: tuple[Signal, ...], path: Path, notes: list[str]) -> tuple[Signal, ...]:
    table = read_table(path, ("name",), notes)
    rows = {row.cells["name"]: row.cells for row in table.rows if "name" in row.cells}
    if not rows:
        raise InputError(f"{path} names no channel. List each, or remove the file.")
    # Converters drop the type and the reference from a label, so the closest spelling counts.
    spellings = (str, plain_label, lambda name: re.sub(r"^\w+ |-(REF|LE)$", "", plain_label(name)))
    stated: dict[int, dict[str, str]] = {}
    for spell in spellings:
        names = {spell(name): name for name in rows}
        for i, signal in enumerate(signals):
            if i not in stated and (name := names.get(spell(signal.label))) in rows:
                stated[i] = rows.pop(name)
    if strays := [name for name in rows if "annotations" not in name.lower()]:
        notes.append(f"Not in the recording, though in {path.name}: {', '.join(strays)}.")
    statuses = {cells.get("status", "good").lower() for cells in stated.values()}
    if unknown := sorted(statuses - {"good", "bad"}):
        notes.append(
            f"Taken as good: the status {', '.join(unknown)} in {path.name}. Write good or bad."
        )
    return tuple(
        replace(
            signal,
            kind=cells.get("type", signal.kind).lower(),
            reference=cells.get("reference", signal.reference),
            bad=signal.bad or cells.get("status", "").lower() == "bad",
        )
        for i, signal in enumerate(signals)
        for cells in [stated.get(i, {})]
    )


def _seams(path: Path) -> tuple[Event, ...]:
    """Converters move a recording's marks of pauses into its events file."""
    try:
        table = read_table(path, ("onset", "duration"), [])
        return tuple(
            Event(onset, table.seconds(row, "duration") or 0.0, text)
            for row in table.rows
            for text in filter(is_seam, row.cells.values())
            if (onset := table.seconds(row, "onset")) is not None
        )
    except InputError:  # Whoever reads its labels reports this.
        return ()
