"""What the headers of a corpus say, remembered for as long as the files stay the same."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import xxhash
from tqdm import tqdm

from data_pipeline.cache import digest
from data_pipeline.corpus import Corpus, Entry
from data_pipeline.disk import read_json, write_json, writing_to
from data_pipeline.errors import InputError
from data_pipeline.files import bids
from data_pipeline.files.labels import Labels
from data_pipeline.files.recording import open_recording

SIGNAL_VERSION = 1
"""Raise it when the same channels, pieces and settings come to give other samples."""

READING_VERSION = 2
"""Raise it when a file comes to give other channels or pieces. Only its shard is written again."""


class Survey(NamedTuple):
    """What an entry's header and sidecars say.

    Attributes:
        stamp: Changes when one of its files does, and with any `chmod`, copy or link of one.
        fault: Why it cannot be read, if it cannot.
        reading: Changes with what is stated of its signals.
        files: Those that hold its samples, from the entry's folder.
        headers: Those that may hold its header or marks, likewise.
    """

    stamp: str
    labels: Labels = ()
    seconds: float = 0.0
    fault: str = ""
    reading: str = ""
    files: Sequence[str] = ()
    headers: Sequence[str] = ()


def _within(paths: Iterable[Path]) -> Iterator[Path]:
    """The files, with those inside a recording that is a folder."""
    for path in paths:
        is_folder = os.path.isdir(path)  # noqa: PTH112 - a name may be too long for `Path`.
        yield from sorted(filter(Path.is_file, path.rglob("*"))) if is_folder else [path]


def stamp_of(paths: Iterable[Path]) -> str:
    stamp = ""
    for file in _within(paths):
        try:
            status = file.stat()
        except (OSError, ValueError):
            continue
        # Archives and `cp -p` restore the first time, and nothing restores the second.
        stamp += f"{status.st_size}@{status.st_mtime_ns}@{status.st_ctime_ns} "
    return stamp


def _stamp(entry: Entry, own: str, found: Survey) -> str:
    others = [name for name in (*found.files, *found.headers) if name != entry.path.name]
    return digest(own, stamp_of(entry.path.parent / name for name in others))


def origin_of(entry: Entry, found: Survey) -> dict[str, str]:
    """What a shard notes of its source. This reads all of it."""
    paths = dict.fromkeys([entry.path, *(entry.path.parent / name for name in found.files)])
    contents = []
    with reading(entry):
        for path in _within(paths):
            with path.open("rb") as file:
                contents.append(hashlib.file_digest(file, xxhash.xxh3_128).hexdigest())  # type: ignore[arg-type]
    return {
        "name": entry.name,
        "stamp": found.stamp,
        "reading": found.reading,
        "content": digest(contents),
    }


@contextmanager
def reading(entry: Entry) -> Iterator[None]:
    """Turns any failure into an `InputError` that names the file, so no one file ends a job."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{entry.path} failed with {error!r}.") from error


def _survey(entry: Entry, stamp: str) -> Survey:
    try:
        with reading(entry):
            recording = open_recording(entry.path)
    except InputError as error:
        return Survey(stamp, fault=str(error))
    stated = [(signal.reference, signal.gain) for signal in recording.signals]
    found = Survey(
        stamp,
        recording.usable_labels,
        float(recording.seconds),
        reading=digest(READING_VERSION, recording.usable_labels, stated, recording.problems),
        files=[os.path.relpath(file, entry.path.parent) for file in recording.files],
        headers=[file.name for file in recording.headers],
    )
    return found._replace(stamp=_stamp(entry, stamp, found))


def survey(corpus: Corpus, memory: Path | None = None) -> list[Survey]:
    """Reads every header, but for unchanged files that the file `memory` remembers."""
    known = (memory and read_json(memory)) or {}
    montages = [tuple(labels) for labels in known.get("labels", ())]
    files = known.get("files", {}) if known.get("version") == READING_VERSION else {}
    surveys, changed = [], False
    for entry in tqdm(corpus.entries, "Headers", unit="file", disable=None, delay=1, leave=False):
        own, row = stamp_of([entry.path, *bids.sidecars(entry.path)]), files.get(entry.name)
        found = Survey(row[0], montages[row[1]], *row[2:]) if row else None
        if not found or found.stamp != _stamp(entry, own, found):
            found = _survey(entry, own)
            changed |= not found.fault
        surveys.append(found)
    if all(found.fault for found in surveys):
        raise nothing_usable(corpus, [found.fault for found in surveys])
    if memory and changed:
        numbers = {labels: i for i, labels in enumerate({found.labels for found in surveys})}
        files = {
            entry.name: (found.stamp, numbers[found.labels], *found[2:])
            for entry, found in zip(corpus.entries, surveys, strict=True)
            if not found.fault
        }
        with writing_to(memory.parent):
            write_json(
                memory, {"version": READING_VERSION, "labels": list(numbers), "files": files}
            )
    return surveys


def nothing_usable(corpus: Corpus, faults: Sequence[str]) -> InputError:
    """The refusal of a corpus whose every file is faulty."""
    first = f" The first: {faults[0]}" if faults else ""
    return InputError(f"None of the {len(faults)} recordings in {corpus.root} can be used.{first}")
