"""The store on disk: a table in `store.json`, and one shard of samples for each recording."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from data_pipeline.cache import mark_used, stores_folder
from data_pipeline.corpus import STORE_TABLE, Event
from data_pipeline.disk import read_json
from data_pipeline.errors import InputError
from data_pipeline.locks import mark_as_read
from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.store.slices import Slices, UnreadableError

FORMAT = 1
TABLE = STORE_TABLE
SETTINGS = "settings.json"
SHARDS = "shards"
SAMPLE = np.dtype("<f2")
PUBLISHED = ("chbmit", "siena", "tusz")
"""The layouts whose patient ids mean the same person in whichever folder they are found."""


@dataclass(frozen=True, kw_only=True)
class StoredRecording:
    """One recording of a dataset.

    Attributes:
        name: Unique within its folder.
        corpus: What the patient's id belongs to: the folder's name, or a layout in `PUBLISHED`.
        patient: Prefixed with "corpus/" in a dataset of several corpora.
        duration: Seconds, gaps included.
        events: Sorted seizures, clipped to the recording; None where it has no labels.
        split: "train", "validation" or "test" where the corpus fixes it.
        labels: Labels of the whole recording by column.
        missing: The channels that hold zeros.
        stand_ins: For the montage "any", the pairs that took other channels' places, by place.
        fingerprint: Of the source's signal; it survives a move or a new name.
        pieces: The onset in seconds and the samples of each unbroken stretch.
        shard: The signal's file in the store's `shards` folder.
    """

    name: str
    corpus: str
    patient: str
    duration: float
    events: tuple[Event, ...] | None
    split: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    missing: tuple[str, ...] = ()
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    fingerprint: str = ""
    pieces: tuple[tuple[float, int], ...] = ()
    shard: str = ""

    @property
    def n_samples(self) -> int:
        return sum(length for _, length in self.pieces)


@dataclass(frozen=True, kw_only=True)
class Table:
    """All that is known of a prepared corpus but its samples."""

    name: str
    simulated: bool
    has_patient_ids: bool
    montage: str
    preprocessing: Preprocessing
    problems: tuple[str, ...]
    recordings: tuple[StoredRecording, ...]

    @property
    def row_bytes(self) -> int:
        """The size of one sample of every channel."""
        return len(self.preprocessing.channels) * SAMPLE.itemsize

    def to_json(self) -> dict[str, Any]:
        rows = [
            vars(r) | {"events": r.events and [[e.onset, e.duration, e.label] for e in r.events]}
            for r in self.recordings
        ]
        changed = {"preprocessing": asdict(self.preprocessing), "recordings": rows}
        return {"format": FORMAT} | vars(self) | changed

    @classmethod
    def from_json(cls, data: Any, path: Path) -> "Table":
        """Checks and converts what `to_json` gave. `path` is for messages."""
        check_format(data, path)
        try:
            return cls(
                name=str(data["name"]),
                simulated=bool(data["simulated"]),
                has_patient_ids=bool(data["has_patient_ids"]),
                montage=str(data["montage"]),
                preprocessing=Preprocessing(**data["preprocessing"]),
                problems=tuple(data["problems"]),
                recordings=tuple(map(_recording, data["recordings"])),
            )
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Prepare the corpus again.") from error


def check_format(data: Any, path: Path) -> None:
    """Refuses a table that a later release wrote."""
    if isinstance(data, dict) and data.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{path} has format {data['format']}, and this version reads format {FORMAT}. "
            "Upgrade jaxsz, or prepare the corpus into another folder."
        )


def _recording(row: dict[str, Any]) -> StoredRecording:
    events, shard = row["events"], row["shard"]
    if "/" in shard or "\\" in shard or ":" in shard:
        raise ValueError(f"the shard {shard} is not in the store")
    pieces = tuple((float(onset), int(length)) for onset, length in row["pieces"])
    if min(length for _, length in pieces) < 0:
        raise ValueError(f"{row['name']} has a negative length")
    if events is not None:
        events = tuple(Event(float(onset), float(length), kind) for onset, length, kind in events)
    return StoredRecording(
        name=row["name"],
        corpus=row["corpus"],
        patient=row["patient"],
        duration=float(row["duration"]),
        events=events,
        split=row["split"],
        labels=dict(row["labels"]),
        missing=tuple(row["missing"]),
        stand_ins=dict(row.get("stand_ins", ())),
        fingerprint=row["fingerprint"],
        pieces=pieces,
        shard=shard,
    )


def read_table(store: Path) -> Table:
    """Opens a store, and checks that each shard is there and whole."""
    table = Table.from_json(read_json(store / TABLE), store / TABLE)
    sizes = shard_sizes(store)
    for recording in table.recordings:
        if sizes.get(recording.shard) != recording.n_samples * table.row_bytes:
            raise _lost(store, recording)
    return table


def shard_sizes(store: Path) -> dict[str, int]:
    """The bytes in each shard, by name."""
    if not (store / SHARDS).is_dir():
        return {}
    with os.scandir(store / SHARDS) as files:
        return {file.name: file.stat().st_size for file in files if file.name.endswith(".f16")}


def _lost(store: Path, recording: StoredRecording) -> InputError:
    return InputError(
        f"{store / SHARDS / recording.shard}, the signal of {recording.name}, is missing, "
        "unreadable or cut short. Copy the store again, or run `jaxsz prepare` to mend it."
    )


class Reader(Protocol):
    """The samples of a prepared corpus."""

    table: Table

    def read(self, recording: int, first: int, stop: int) -> memoryview:
        """The bytes of a recording's samples `[first:stop, channel]`. Gaps take no samples."""


class StoreReader:
    """Opens a store's shards as they are needed, so a process touches only what it reads."""

    def __init__(self, folder: Path, table: Table) -> None:
        self.table, self._folder, self._row_bytes = table, folder.resolve(), table.row_bytes
        self._shards = Slices([f"{self._folder}/{SHARDS}/{r.shard}" for r in table.recordings])
        mark_as_read(folder / SETTINGS, self)
        if self._folder.is_relative_to(stores_folder().resolve()):
            mark_used(folder)

    def read(self, recording: int, first: int, stop: int) -> memoryview:
        try:
            size = (stop - first) * self._row_bytes
            return self._shards.read(recording, first * self._row_bytes, size)
        except OSError as error:
            raise _lost(self._folder, self.table.recordings[recording]) from error

    def gather(self, recordings: np.ndarray, firsts: np.ndarray, n_times: int) -> np.ndarray:
        """Many reads of one length at once, as samples `[read, time, channel]`."""
        try:
            size = n_times * self._row_bytes
            data = self._shards.gather(recordings, firsts * self._row_bytes, size)
        except UnreadableError as error:
            raise _lost(self._folder, self.table.recordings[error.index]) from error
        return data.view(SAMPLE).reshape(len(data), n_times, -1)
