"""Short stretches of preprocessed EEG, from a dataset or from a file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.montage import STAND_IN
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from data_pipeline.signal.windows import Windowing, Windows
from data_pipeline.store.dataset import Dataset

LEAD_SECONDS = 5.0
"""What is shown before an event."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Microvolts `[time, channel]` of the present channels, from `start` seconds on."""

    start: float
    sfreq: float
    channels: tuple[str, ...]
    eeg: np.ndarray

    @property
    def scale(self) -> float:
        """Round microvolts between two traces, at which most of the signal stays in its row."""
        swing = max(2 * float(np.quantile(np.abs(self.eeg), 0.95)), 1e-3)
        decade = 10 ** math.floor(math.log10(swing))
        return next(step * decade for step in (1, 2, 3, 5, 10) if step * decade >= swing)


Cutter = Callable[[float, float], Excerpt]
"""Gives the EEG around an onset: the lead, and then up to so many seconds in all."""


def channel_names(dataset: Dataset, recording: int) -> list[str]:
    """What fills each of a recording's channels, which may be a stand-in for the montage's."""
    places = (channel.removesuffix(STAND_IN) for channel in dataset.preprocessing.channels)
    return [dataset.recordings[recording].stand_ins.get(place, place) for place in places]


def dataset_cutter(dataset: Dataset, recording: int) -> Cutter:
    first_piece = int(np.searchsorted(dataset.pieces.recording, recording))

    def cut(onset: float, seconds: float) -> Excerpt:
        pieces, sfreq = dataset.recordings[recording].pieces, dataset.sfreq
        piece, start, length = _locate(pieces, sfreq, onset, seconds)
        how = Windowing(length / sfreq, length / sfreq)
        window = Windows.at(dataset, how, np.array([first_piece + piece]), np.array([start]))
        (eeg,), (mask,) = window.gather(slice(None))
        return _excerpt(float(window.onset[0]), sfreq, channel_names(dataset, recording), eeg, mask)

    return cut


def file_cutter(path: Path, preprocessing: Preprocessing, duration: float) -> Cutter:
    recording, sfreq = open_recording(path), preprocessing.sfreq
    if not math.isclose(recording.duration, duration):
        raise InputError(f"{path.name} has changed since `jaxsz detect` read it. Detect again.")
    source = Preprocessor(recording, preprocessing, min_channels=1)
    pieces = [(p.onset, length) for p, length in zip(recording.pieces, source.lengths, strict=True)]

    def cut(onset: float, seconds: float) -> Excerpt:
        piece, start, length = _locate(pieces, sfreq, onset, seconds)
        eeg = source.excerpt(piece, start, length)
        return _excerpt(pieces[piece][0] + start / sfreq, sfreq, source.channels, eeg, source.mask)

    return cut


def _locate(
    pieces: Sequence[tuple[float, int]], sfreq: float, onset: float, seconds: float
) -> tuple[int, int, int]:
    """The piece that holds or follows `onset`, and a start and length that stay inside it."""
    filled = [i for i, (_, size) in enumerate(pieces) if size]
    piece = next((i for i in filled if pieces[i][0] + pieces[i][1] / sfreq > onset), filled[-1])
    begins, size = pieces[piece]
    length = min(max(round(seconds * sfreq), 1), size)
    lead = min(LEAD_SECONDS, seconds / 2)
    return piece, min(max(round((onset - lead - begins) * sfreq), 0), size - length), length


def _excerpt(
    start: float, sfreq: float, channels: Sequence[str], eeg: np.ndarray, mask: np.ndarray
) -> Excerpt:
    names = tuple(name for name, kept in zip(channels, mask, strict=True) if kept)
    eeg = eeg[:, mask].astype(np.float32)
    return Excerpt(start, sfreq, names, eeg - np.median(eeg, axis=0))
