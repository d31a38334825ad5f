"""A folder of recordings: subfolders are patients, and the files' annotations give seizures."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace

from tqdm import tqdm

from data_pipeline.corpora import sidecars
from data_pipeline.corpora.annotations import Marked, label_files
from data_pipeline.corpora.events import is_background
from data_pipeline.corpora.folder import Folder
from data_pipeline.corpora.marks import MARKS_FILE, Marks
from data_pipeline.corpus import SPLIT_NAMES, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.bids import is_detection
from data_pipeline.files.recording import Recording, open_recording
from data_pipeline.problems import UNLABELLED

_LIST_IT = "a manifest.csv with the columns file, patient, onset and duration"
_NO_PLACE = (
    "It holds no annotations. Put a table of the same name beside it, such as NAME.csv, with the "
    "columns onset, duration and label, and one row of bckg if it has no seizure."
)
_OF_LABELS = re.compile(
    r"(annot|seiz|label|event|onset)[^/]*\.(csv|tsv|txt|xlsx?|ods|json|xml|mat)$", re.I
)


def has_patient_ids(folder: Folder) -> bool:
    """Whether every recording lies in a patient's subfolder."""
    depth = 2 if _has_splits(folder) else 1
    return all(name.count("/") >= depth for name in folder.signals)


def read(folder: Folder, problems: list[str], marks: Marks | None = None) -> list[Entry]:
    has_splits, marks = _has_splits(folder), marks or Marks()
    labels, stated = _label(folder, marks, problems)
    entries, loose = [], []
    for name in filter(labels.__contains__, folder.signals):
        parts = name.split("/")
        split = SPLIT_NAMES[parts.pop(0).lower()] if has_splits else None
        if len(parts) == 1:
            loose.append(name)
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient=parts[0] if len(parts) > 1 else name.rpartition(".")[0],
                events=labels[name],
                split=split,
            )
        )
    _check_splits(folder, entries)
    if loose and len(entries) > 1:
        problems.append(
            f"In no patient's subfolder, so each counts as a patient: {', '.join(loose)}. "
            "If some are of one person, scores will be too high: put them in one subfolder."
        )
    subfolders = {entry.path.parent for entry in entries}
    if len(subfolders) > 1 and len({entry.patient for entry in entries}) == 1:
        problems.append(
            f"Everything lies in {entries[0].patient}, which counts as one patient. "
            "If its subfolders are the patients, give that folder."
        )
    if not any(labels.values()) and labels.keys() - stated:
        # Nothing shows that anyone has read these for seizures, so no file needs its own reason.
        problems[:] = [problem for problem in problems if not problem.endswith(_NO_PLACE)]
        names = ", ".join(entry.name for entry in entries if entry.name not in stated)
        problems.append(
            f"No recording has an annotated seizure, so these are unlabelled: {names}. "
            f"To train on them, add {_LIST_IT}."
        )
        return [e if e.name in stated else replace(e, events=None) for e in entries]
    return entries


def _label(
    folder: Folder, marks: Marks, problems: list[str]
) -> tuple[dict[str, tuple[Event, ...] | None], set[str]]:
    """The seizures of each readable recording, and those that a sidecar calls background."""
    beside = sidecars.by_recording(folder)
    labels: dict[str, tuple[Event, ...] | None] = {}
    exports: dict[tuple[str, tuple[str, ...]], list[Marked]] = {}
    stated, depth = set[str](), 1 + _has_splits(folder)
    for name in tqdm(
        folder.signals, "Annotations", unit="file", delay=1, leave=False, disable=None
    ):
        try:
            recording = open_recording(folder.root / name)
            own = recording.annotations()
        except InputError as error:
            problems.append(f"Skipped: {error}")
            continue
        try:
            marked, is_stated = _gather(
                folder, name, recording, own, beside.get(name, ()), marks, problems
            )
        except InputError as error:
            labels[name] = None
            problems.append(f"{name}{UNLABELLED}{error}")
            continue
        stated |= {name} if is_stated else set()
        patient = "/".join(name.split("/")[:-1][:depth])
        exports.setdefault((patient, recording.labels), []).append(marked)
    for files in exports.values():
        labels |= label_files(files, marks, problems)
        for file in files:
            if (found := labels[file.name]) and file.seconds and found[0].onset >= file.seconds:
                labels[file.name] = None
                problems.append(
                    f"{file.name}{UNLABELLED}Its seizures all lie past its end, the first at "
                    f"{found[0].onset:g} s. Give times in seconds from its start."
                )
    owned = {name for names in beside.values() for name in names}
    strays = [n for n in folder.others if _OF_LABELS.search(n) and n not in owned]
    if strays := [n for n in strays if not is_detection(folder.root / n) and n != MARKS_FILE]:
        problems.append(
            f"Not read, as named after no recording: {', '.join(strays)}. "
            f"If that lists seizures, save it as {_LIST_IT}."
        )
    return labels, stated


def _gather(
    folder: Folder,
    name: str,
    recording: Recording,
    own: list[Event],
    beside: Sequence[str],
    marks: Marks,
    problems: list[str],
) -> tuple[Marked, bool]:
    """A recording's own marks and those of the files beside it, and whether they say bckg."""
    found = {
        file: sidecars.read_sidecar(folder.root / file, recording.start, marks, problems)
        for file in beside
    }
    added = [mark for some in found.values() for mark in some or ()]
    lack = "" if recording.holds_marks or added else _NO_PLACE
    # A JSON file beside a table describes that table's columns.
    tables = {file.rpartition(".")[0] for file, some in found.items() if some is not None}
    if unread := [posixpath.basename(f) for f in found if f.rpartition(".")[0] not in tables]:
        advice = "Give it the columns onset, duration and label, or move it away."
        problems.append(
            f"{name}: Not read, though it may hold marks: {', '.join(unread)}. {advice}"
        )
        lack = "" if added else f"Its marks may be in {', '.join(unread)}. {advice}"
    marked = Marked(
        name=name,
        marks=sorted({*own, *added}),
        lack=lack,
        start=recording.start,
        seconds=recording.duration,
    )
    return marked, any(is_background(mark.label) for mark in added)


def _has_splits(folder: Folder) -> bool:
    return all(name.partition("/")[0].lower() in SPLIT_NAMES for name in folder.signals)


def _check_splits(folder: Folder, entries: list[Entry]) -> None:
    splits: dict[str, str | None] = {}
    for entry in entries:
        if splits.setdefault(entry.patient, entry.split) != entry.split:
            raise InputError(
                f"{folder.root} has {entry.patient} in both {splits[entry.patient]} and "
                f"{entry.split}. Keep each patient in one, or list the files in a manifest.csv."
            )
