"""A folder of recordings: subfolders are patients, and the files' annotations give seizures."""

from dataclasses import replace
from functools import partial

from tqdm import tqdm

from data_pipeline.corpora.annotations import find_seizures
from data_pipeline.corpora.events import events_or_none
from data_pipeline.corpora.folder import Folder, name_some
from data_pipeline.corpus import SPLIT_NAMES, Entry
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording


def has_patient_ids(folder: Folder) -> bool:
    """Whether every recording lies in a patient's subfolder."""
    depth = 2 if _has_splits(folder) else 1
    return all(name.count("/") >= depth for name in folder.signals)


def read(folder: Folder, problems: list[str]) -> list[Entry]:
    has_splits = _has_splits(folder)
    entries, loose = [], []
    for name in tqdm(
        folder.signals, "Annotations", unit="file", delay=1, leave=False, disable=None
    ):
        try:
            annotations = open_recording(folder.root / name).annotations()
        except InputError as error:
            problems.append(f"Skipped: {error}")
            continue
        find = partial(find_seizures, annotations, name, problems)
        parts = name.split("/")
        split = SPLIT_NAMES[parts.pop(0).lower()] if has_splits else None
        if len(parts) == 1:
            loose.append(name)
        entries.append(
            Entry(
                path=folder.root / name,
                name=name,
                patient=parts[0] if len(parts) > 1 else name.rpartition(".")[0],
                events=events_or_none(find, name, problems),
                split=split,
            )
        )
    _check_splits(folder, entries)
    if loose and len(entries) > 1:
        problems.append(
            f"In no patient's subfolder, so each counts as a patient: {name_some(loose)}. "
            "If some are of one person, scores will be too high: put them in one subfolder."
        )
    subfolders = {entry.path.parent for entry in entries}
    if len(subfolders) > 1 and len({entry.patient for entry in entries}) == 1:
        problems.append(
            f"Everything lies in {entries[0].patient}, which counts as one patient. "
            "If its subfolders are the patients, give that folder."
        )
    if entries and not any(entry.events for entry in entries):
        problems.append(
            "No recording has an annotated seizure, so the corpus is unlabelled. To train on it, "
            "add a manifest.csv with the columns file, patient, onset and duration."
        )
        return [replace(entry, events=None) for entry in entries]
    return entries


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
