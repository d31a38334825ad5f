"""What the headers of a corpus say, remembered for as long as the files stay the same."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from data_pipeline.corpus import Corpus, Entry
from data_pipeline.disk import read_json, write_json, writing_to
from data_pipeline.errors import InputError
from data_pipeline.files.labels import Labels
from data_pipeline.files.recording import open_recording

SIGNAL_VERSION = 1
"""Raise it when the same file and settings come to give other labels or samples."""

_SIDE_FILES = {".vhdr": (".eeg", ".dat"), ".set": (".fdt",)}


class Survey(NamedTuple):
    """What an entry's header says.

    Attributes:
        stamp: Changes when the file does.
        fault: Why it cannot be read, if it cannot.
    """

    stamp: str
    labels: Labels = ()
    seconds: float = 0.0
    fault: str = ""


def _stamp(path: Path) -> str:
    stamp = ""
    for file in (path, *map(path.with_suffix, _SIDE_FILES.get(path.suffix.lower(), ()))):
        try:
            status = file.stat()
        except (OSError, ValueError):
            continue
        # Archives and `cp -p` restore the first time, and nothing restores the second.
        stamp += f"{status.st_size}@{status.st_mtime_ns}@{status.st_ctime_ns} "
    return stamp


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
    return Survey(stamp, recording.usable_labels, float(sum(p.seconds for p in recording.pieces)))


def survey(corpus: Corpus, memory: Path | None = None) -> list[Survey]:
    """Reads every header, but for unchanged files that the file `memory` remembers."""
    known = (memory and read_json(memory)) or {}
    montages = [tuple(labels) for labels in known.get("labels", ())]
    files = known.get("files", {}) if known.get("version") == SIGNAL_VERSION else {}
    surveys, changed = [], False
    for entry in tqdm(corpus.entries, "Headers", unit="file", disable=None, delay=1, leave=False):
        stamp, row = _stamp(entry.path), files.get(entry.name)
        if row and row[0] == stamp:
            surveys.append(Survey(stamp, montages[row[1]], row[2]))
        else:
            surveys.append(_survey(entry, stamp))
            changed |= not surveys[-1].fault
    if all(found.fault for found in surveys):
        raise nothing_usable(corpus, [found.fault for found in surveys])
    if memory and changed:
        numbers = {labels: i for i, labels in enumerate({found.labels for found in surveys})}
        files = {
            entry.name: (found.stamp, numbers[found.labels], found.seconds)
            for entry, found in zip(corpus.entries, surveys, strict=True)
            if not found.fault
        }
        with writing_to(memory.parent):
            write_json(memory, {"version": SIGNAL_VERSION, "labels": list(numbers), "files": files})
    return surveys


def nothing_usable(corpus: Corpus, faults: Sequence[str]) -> InputError:
    """The refusal of a corpus whose every file is faulty."""
    first = f" The first: {faults[0]}" if faults else ""
    return InputError(f"None of the {len(faults)} recordings in {corpus.root} can be used.{first}")
