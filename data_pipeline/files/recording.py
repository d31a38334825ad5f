"""Opens a recording in any format that is read."""

from collections.abc import Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_pipeline import limits
from data_pipeline.errors import InputError
from data_pipeline.files import bids, formats
from data_pipeline.files.edf import EdfRecording
from data_pipeline.files.persyst import PersystRecording
from data_pipeline.files.signals import Piece, Recording, Signal
from data_pipeline.files.through_mne import MneRecording, open_with_mne

if TYPE_CHECKING:
    from mne.io import BaseRaw

__all__ = ["Recording", "open_recording"]

BONN_SFREQ = Fraction("173.61")


class TextRecording(Recording):
    """A file of the Bonn corpus: one channel, one value a line."""

    def __init__(self, path: Path) -> None:
        self.name, self.source, self.files = path.name, str(path), (path,)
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
        self.stretches = (Piece(0.0, Fraction(0), len(self._values) / BONN_SFREQ),)

    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._values[None, start:stop].astype(np.float32)


def open_recording(source: "str | PathLike[str] | BaseRaw") -> Recording:
    """Opens EDF, BDF, Bonn text, what MNE reads, or an `mne.io.Raw`, without its samples.

    The recording is as its BIDS sidecars describe it, if it has any.

    Raises:
        InputError: The file is missing, damaged, of another kind or past a limit.
    """
    if not isinstance(source, str | PathLike):
        return _settled(MneRecording(source))
    path = Path(source)
    try:
        recording = _open(path)
        bids.describe(recording, path)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check the file.") from error
    return _settled(recording)


def _settled(recording: Recording) -> Recording:
    recording.settle()
    return recording


def _open(path: Path) -> Recording:
    suffix = formats.suffix_of(path.name)
    if not (path.is_file() or (path.is_dir() and suffix in formats.FOLDER_SUFFIXES)):
        fault = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Give the path of an EEG recording.")
    if suffix == ".txt":
        return TextRecording(path)
    if suffix in formats.EDF_SUFFIXES:
        return EdfRecording(path)
    if owner := formats.owner_of(path):
        raise InputError(f"{path} belongs to the recording {owner.name}. Give {owner}.")
    if suffix == ".lay":
        return PersystRecording(path)
    if formats.has_reader(path.name):
        return open_with_mne(path)
    if formats.first_bytes(path, 8) in (b"0       ", b"\xffBIOSEMI"):
        return EdfRecording(path)
    raise InputError(f"{path} is in no format that jaxsz or MNE reads. {formats.advice(path.name)}")
