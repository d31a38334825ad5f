"""Opens a recording in any format that is read."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_pipeline import limits
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.edf import EdfRecording
from data_pipeline.files.signals import Piece, Recording, Signal

if TYPE_CHECKING:
    from mne.io import BaseRaw

__all__ = ["Recording", "open_recording"]

BONN_SFREQ = Fraction("173.61")
_MNE_SUFFIXES = (".vhdr", ".set", ".fif", ".fif.gz")
_MNE_LOCK = threading.Lock()  # MNE's readers and its log level are shared by all threads.


class TextRecording(Recording):
    """A file of the Bonn corpus: one channel, one value a line."""

    def __init__(self, path: Path) -> None:
        self.name, self.source = path.name, str(path)
        if path.stat().st_size > limits.MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {limits.MAX_TEXT_BYTES} bytes. Convert it to EDF.")
        lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").rstrip(b"\x1a \t\r\n").splitlines()
        try:
            self._values = np.fromiter(map(float, lines), float)
        except ValueError:
            self._values = np.empty(0)
        if not (self._values.size and (np.abs(self._values) < 1e9).all()):
            raise InputError(f"{path} is not one number a line, as Bonn's files are. Give an EDF.")
        self.signals = (Signal("EEG", BONN_SFREQ),)
        self.pieces = (Piece(0.0, Fraction(0), len(self._values) / BONN_SFREQ),)

    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._values[None, start:stop].astype(np.float32)


@contextmanager
def _through_mne(source: str) -> Iterator[None]:
    with _MNE_LOCK:
        try:
            yield
        except Exception as error:  # A damaged file raises nearly any type there.
            raise InputError(
                f"MNE cannot read {source}: {error}. Export the recording again, or as EDF."
            ) from error


class MneRecording(Recording):
    """An `mne.io.Raw`. Channels that it marks as bad count as missing."""

    def __init__(self, raw: "BaseRaw", path: Path | None = None) -> None:
        self._raw = raw
        path = path or next((Path(name) for name in raw.filenames if name), None)
        self.name, self.source = (path.name, str(path)) if path else ("raw", "The Raw object")
        rate = Fraction(raw.info["sfreq"]).limit_denominator(10_000)
        self.signals = tuple(
            Signal(label, rate, 1e6 * (kind in ("eeg", "seeg", "ecog", "dbs") and label not in bad))
            for bad in [raw.info["bads"]]
            for label, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        )
        self.pieces = (Piece(0.0, Fraction(0), int(raw.n_times) / rate),)
        self.check_limits()
        # MNE marks the seams of joined recordings, which no filter should cross.
        seams = {
            round(event.onset * rate)
            for event in self.annotations()
            if event.label.lower().startswith("edge")
        }
        edges = [0, *sorted(s for s in seams if 0 < s < raw.n_times), int(raw.n_times)]
        self.pieces = tuple(
            Piece(float(first / rate), first / rate, (edges[i + 1] - first) / rate)
            for i, first in enumerate(edges[:-1])
        )
        if date := raw.info["meas_date"]:
            self.start = date.replace(tzinfo=None) + timedelta(seconds=raw.first_time)

    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        with _through_mne(self.source):
            volts = self._raw.get_data(list(indices), start, stop, verbose="error")
        if not (np.abs(volts) < 1e12).all():
            raise InputError(
                f"{self.source} has values that are not finite. Crop or fill them, "
                "or mark their channels as bad."
            )
        return volts.astype(np.float32)

    def annotations(self) -> list[Event]:
        return sorted(
            Event(float(a["onset"] - self._raw.first_time), float(a["duration"]), a["description"])
            for a in self._raw.annotations
        )


def open_recording(source: "str | PathLike[str] | BaseRaw") -> Recording:
    """Opens EDF, BDF, Bonn text, BrainVision, EEGLAB, FIF or an `mne.io.Raw`, without its samples.

    Raises:
        InputError: The file is missing, damaged, of another kind or past a limit.
    """
    if not isinstance(source, str | PathLike):
        return MneRecording(source)
    path = Path(source)
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}. Give the path of an EEG recording.")
        if path.suffix.lower() == ".txt":
            return TextRecording(path)
        if not path.name.lower().endswith(_MNE_SUFFIXES):
            return EdfRecording(path)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the file.") from error
    import mne

    with _through_mne(str(path)):
        raw = mne.io.read_raw(path, verbose="error")
    return MneRecording(raw, path)
