"""One or more corpora, stores or TFDS folders as a single set of recordings."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from data_pipeline.corpora.folder import name_some
from data_pipeline.errors import InputError
from data_pipeline.files.labels import Labels
from data_pipeline.parallel import overlap_waits
from data_pipeline.places import Place, staged, staging
from data_pipeline.problems import SKIPPED, report
from data_pipeline.signal.montages import STAND_IN, fewest_channels
from data_pipeline.signal.preprocess import Preprocessing
from data_pipeline.signal.windows import Grid, Pieces, Windowing, Windows, mirrored, shortfall
from data_pipeline.store.sources import offer_corpus, offer_folder, open_offers
from data_pipeline.store.table import (
    PUBLISHED,
    SAMPLE,
    TABLE,
    Reader,
    StoredRecording,
    StoreReader,
    read_table,
)

__all__ = ["Dataset", "StoredRecording", "open_dataset", "open_store", "prepare"]


class Dataset:
    """Preprocessed recordings on one montage. `open_dataset` and `prepare` make them.

    Attributes:
        name: The corpora's folder names, joined by "+".
        simulated: Whether any of the signals are.
        has_patient_ids: False where `patient` only keeps a file's windows together.
        montage: The name that the montage setting came to.
        problems: One sentence for each thing that was skipped, corrected or doubted.
    """

    def __init__(
        self,
        readers: Sequence[Reader],
        montage: str,
        preprocessing: Preprocessing,
        min_channels: int | None = None,
    ) -> None:
        tables = [reader.table for reader in readers]
        names = _distinct([table.name for table in tables])
        self.name = "+".join(names)
        self.simulated = any(table.simulated for table in tables)
        self.has_patient_ids = all(table.has_patient_ids for table in tables)
        self.montage, self.preprocessing, self.sfreq = montage, preprocessing, preprocessing.sfreq
        self._reported = set[int]()
        channels = preprocessing.channels
        fewest = fewest_channels(channels, min_channels)
        mask_of = lru_cache(None)(
            lambda missing: [name not in missing for name in _plain(channels)]
        )
        recordings, problems, places = [], [], []
        self._homes: list[tuple[Reader, list[int] | None]] = []
        for name, reader, table in zip(names, readers, tables, strict=True):
            stored = table.preprocessing.channels
            columns = None if stored == channels else [stored.index(c) for c in channels]
            self._homes.append((reader, columns))
            problems += [f"{name}: {p}" if len(tables) > 1 else p for p in table.problems]
            for i, recording in enumerate(table.recordings):
                if columns:
                    missing = tuple(c for c in _plain(channels) if c in recording.missing)
                    recording = dataclasses.replace(recording, missing=missing)
                if sum(mask_of(recording.missing)) < fewest:
                    problems.append(
                        f"{SKIPPED} {recording.name}: It has fewer than {fewest} channels, "
                        f"as it lacks {', '.join(recording.missing)}."
                    )
                    continue
                if len(tables) > 1:
                    recording = _qualified(recording, name)
                recordings.append(recording)
                places.append((len(self._homes) - 1, i))
        if not recordings:
            raise InputError(
                f"No recording of {self.name} has {fewest} of the channels {', '.join(channels)}. "
                "Choose another montage, or lower data.min_channels."
            )
        if len(tables) > 1:
            problems += _namesakes(recordings)
        self.recordings: tuple[StoredRecording, ...] = tuple(recordings)
        self.problems: tuple[str, ...] = tuple(dict.fromkeys((*problems, *_copies(recordings))))
        self._masks = np.array([mask_of(r.missing) for r in recordings])
        self._places = np.array(places)
        self._gathers = np.array([isinstance(reader, StoreReader) for reader in readers])
        self.pieces = _pieces(recordings)

    def windows(self, windowing: Windowing) -> Windows:
        """Every window, sorted by recording and onset. None spans a gap."""
        grid = windowing.grid(self.sfreq)
        if grid.length not in self._reported:
            self._reported.add(grid.length)
            short = np.unique(self.pieces.recording[self.pieces.length < grid.length])
            notes = [
                f"{r.name}: {shortfall([n for _, n in r.pieces], grid, self.sfreq)}"
                for r in map(self.recordings.__getitem__, short)
            ]
            self.problems = tuple(dict.fromkeys((*self.problems, *notes)))
            report(notes)
        return Windows.regular(self, windowing)

    def read(self, piece: np.ndarray, start: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
        """The signals and masks of windows; `Windows.gather` is the way to call it."""
        recordings, lengths = self.pieces.recording[piece], self.pieces.length[piece]
        origins, firsts, n_times = self.pieces.start[piece], start - grid.before, grid.n_times
        homes, indices = self._places[recordings].T
        at_edge = (firsts < 0) | (firsts + n_times > lengths)
        singly = at_edge | ~self._gathers[homes]

        def together(home: int, rows: np.ndarray) -> np.ndarray:
            reader, columns = self._homes[home]
            assert isinstance(reader, StoreReader)
            signals = reader.gather(indices[rows], (origins + firsts)[rows], n_times)
            return signals.take(columns, axis=2) if columns else signals

        if len(self._homes) == 1 and not singly.all():
            # Edges hold another window for now, which saves copying the batch twice.
            eeg = together(0, np.where(singly, singly.argmin(), np.arange(len(piece))))
        else:
            eeg = np.empty((len(piece), n_times, self._masks.shape[1]), SAMPLE)
            for home in np.unique(homes[~singly]):
                rows = np.flatnonzero((homes == home) & ~singly)
                eeg[rows] = together(home, rows)

        def read_one(row: int) -> None:
            (reader, columns), first = self._homes[homes[row]], firsts[row]
            if at_edge[row]:
                samples = origins[row] + mirrored(first, first + n_times, lengths[row])
                signal = _read(reader, indices[row], samples.min(), samples.max() + 1)
                signal = signal.take(samples - samples.min(), axis=0)
            else:
                first += origins[row]
                signal = _read(reader, indices[row], first, first + n_times)
            eeg[row] = signal.take(columns, axis=1) if columns else signal

        overlap_waits(read_one, np.flatnonzero(singly).tolist())
        return eeg, self._masks[recordings]


def _read(reader: Reader, recording: int, first: int, stop: int) -> np.ndarray:
    data = reader.read(int(recording), int(first), int(stop))
    return np.frombuffer(data, SAMPLE).reshape(stop - first, -1)


def _plain(channels: Labels) -> list[str]:
    return [channel.removesuffix(STAND_IN) for channel in channels]


def _distinct(names: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return distinct


def _qualified(recording: StoredRecording, folder: str) -> StoredRecording:
    """With a patient id that no other corpus has. Parts of one published corpus share theirs."""
    corpus = recording.corpus if recording.corpus in PUBLISHED else folder
    patient = recording.patient.removeprefix(f"{corpus}/")  # An export may be of several corpora.
    return dataclasses.replace(recording, corpus=corpus, patient=f"{corpus}/{patient}")


def _namesakes(recordings: Sequence[StoredRecording]) -> list[str]:
    """One person under one id in two folders could stand on both sides of a split."""
    ids = Counter(patient.partition("/")[2] for patient in {r.patient for r in recordings})
    shared = name_some(sorted(patient for patient, count in ids.items() if count > 1))
    note = (
        f"Several corpora have the patient id(s) {shared}, taken as different people. "
        "If they are the same, list all recordings in one manifest."
    )
    return [note] if shared else []


def _copies(recordings: Sequence[StoredRecording]) -> list[str]:
    """One signal under two patients could stand on both sides of a split."""
    first: dict[str, StoredRecording] = {}
    return [
        f"{r.name} of {r.patient} has the same signal as {twin.name} of {twin.patient}."
        for r in recordings
        if r.fingerprint and (twin := first.setdefault(r.fingerprint, r)).patient != r.patient
    ]


def _pieces(recordings: Sequence[StoredRecording]) -> Pieces:
    rows = []
    for i, recording in enumerate(recordings):
        start = 0
        for onset, length in recording.pieces:
            rows.append((i, onset, start, length))
            start += length
    return Pieces(*map(np.array, zip(*rows, strict=True)))


def open_dataset(
    paths: Sequence[Place],
    *,
    montage: str | Labels = "auto",
    paper_montage: str = "double-banana",
    sfreq: float,
    low_hz: float,
    high_hz: float,
    notch: bool,
    min_channels: int | None = None,
    marks: Sequence[str] = (),
) -> Dataset:
    """Opens corpus folders, stores and TFDS folders as one dataset, and warns of their problems.

    A corpus is prepared into the cache on first use: `$JAXSZ_CACHE`, or the user's cache folder.

    Args:
        paths: The folders.
        montage: "own", a key of `montage.MONTAGES`, channel names, or "auto": a store's channels;
            else `paper_montage` if every corpus has it; else the part of the double banana that
            all can derive; else their own channels.
        min_channels: A recording with fewer is skipped. By default half.
        marks: What the marks of a corpus mean, each as `TEXT=MEANING`.
    """
    folders = list({path.resolve(): path for path in map(staged, paths)}.values())
    if not folders:
        raise InputError("No data was given. Name a corpus folder, a store or a TFDS folder.")
    settings = partial(Preprocessing, sfreq=sfreq, low_hz=low_hz, high_hz=high_hz, notch=notch)
    offers = [offer_folder(folder, min_channels, marks) for folder in folders]
    dataset = Dataset(*open_offers(offers, montage, paper_montage, settings), min_channels)
    report(dataset.problems)
    return dataset


def prepare(
    corpus_path: Place,
    store_path: Place,
    *,
    montage: str | Labels = "auto",
    paper_montage: str = "double-banana",
    sfreq: float,
    low_hz: float,
    high_hz: float,
    notch: bool,
    min_channels: int | None = None,
    marks: Sequence[str] = (),
) -> Dataset:
    """Prepares a corpus into a store, or updates the store. See `open_dataset` for settings."""
    settings = partial(Preprocessing, sfreq=sfreq, low_hz=low_hz, high_hz=high_hz, notch=notch)
    with staging(store_path, last=TABLE) as store:
        offer = offer_corpus(staged(corpus_path), min_channels, store, marks)
        dataset = Dataset(*open_offers([offer], montage, paper_montage, settings), min_channels)
    report(dataset.problems)
    return dataset


def open_store(path: Place) -> Dataset:
    """Opens a store with the settings that it was prepared with."""
    if not ((store := staged(path)) / TABLE).is_file():
        raise InputError(f"{path} is not a finished store. Make one with `jaxsz prepare`.")
    table = read_table(store)
    return Dataset([StoreReader(store, table)], table.montage, table.preprocessing, 1)
