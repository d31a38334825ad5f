"""The formats that MNE reads, and what their headers state that MNE passes over."""

import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from datetime import timedelta
from fractions import Fraction
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.edf_header import decode_mark
from data_pipeline.files.formats import companions, first_bytes, header_lines, suffix_of
from data_pipeline.files.labels import lead_of
from data_pipeline.files.signals import Piece, Recording, Signal

if TYPE_CHECKING:
    from mne.io import BaseRaw

_LOCK = threading.Lock()  # MNE's readers and its log level are shared by all threads.
_OPTIONAL = re.compile(r"\b(antio|curryreader|mffpy|pandas|pymef)\b")
_MARKS_BESIDE = {".vhdr": ".vmrk", ".ahdr": ".amrk", ".eeg": ".LOG"}
_WITHOUT_MARKS = (".data", ".nxe", ".nedf", ".mat", ".ns3", ".sqd", ".con")
_MOST_VOLTS = 0.03


@contextmanager
def _through_mne(source: str) -> Iterator[None]:
    with _LOCK:
        try:
            yield
        except Exception as error:  # A damaged file raises nearly any type there.
            if needed := _OPTIONAL.search(str(error).replace(source, "")):
                raise InputError(
                    f"MNE needs {needed[0]} to read {source}. Run `pip install {needed[0]}`, or "
                    "install jaxsz[formats] for every such format."
                ) from error
            raise InputError(
                f"MNE cannot read {source}: {error}. Export the recording again, or as EDF."
            ) from error


class MneRecording(Recording):
    """An `mne.io.Raw`. Channels that it marks as bad count as missing."""

    def __init__(self, raw: "BaseRaw", path: Path | None = None) -> None:
        self._raw = raw
        self.files = tuple(Path(name) for name in raw.filenames if name)
        path = path or next(iter(self.files), None)
        self.name, self.source = (path.name, str(path)) if path else ("raw", "The Raw object")
        rate = Fraction(raw.info["sfreq"]).limit_denominator(10_000)
        self.signals = tuple(
            _signal(label, rate, kind, label in raw.info["bads"], type(raw).__name__)
            for label, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        )
        self.stretches = (Piece(0.0, Fraction(0), int(raw.n_times) / rate),)
        self.check_limits()
        if date := raw.info["meas_date"]:
            self.start = date.replace(tzinfo=None) + timedelta(seconds=raw.first_time)
        if raw.info["custom_ref_applied"] and (
            eeg := [i for i, s in enumerate(self.signals) if s.gain]
        ):
            # Once a reference is subtracted, only its own electrode is zero: a dead one is not.
            zero = [i for i, x in zip(eeg, self.excerpts(eeg, 2), strict=True) if not x.any()]
            if len(zero) == 1:
                self.state_references([self.labels[zero[0]]] * len(self.signals))

    def state_references(self, references: Sequence[str]) -> None:
        pairs = zip(self.signals, references, strict=True)
        self.signals = tuple(replace(s, reference=name or s.reference) for s, name in pairs)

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
        marks = self._raw.annotations
        onsets = (marks.onset - self._raw.first_time).tolist()
        return sorted(map(Event, onsets, marks.duration.tolist(), map(str, marks.description)))


def _signal(label: str, rate: Fraction, kind: str, bad: bool, reader: str) -> Signal:
    if reader == "RawNihon" and lead_of(label):
        kind = "eeg"  # That reader takes any name with a Z for no EEG, and so the midline.
    is_brain = kind in ("eeg", "seeg", "ecog", "dbs")
    # Most readers say "eeg" of whatever the file gives no type, so it states nothing.
    stated = "" if kind == "eeg" else kind
    return Signal(label, rate, 1e6 * (is_brain and not bad), kind=stated, bad=bad)


def _read_raw(path: Path) -> "BaseRaw":
    """`mne.io.read_raw`, but where it lacks an argument or would hide its reader's error."""
    from mne import io, utils

    match suffix_of(path.name):
        case ".data":
            return io.read_raw_nicolet(path, "eeg")
        case ".mat":
            raw = io.read_raw_fieldtrip(path, None)
            untyped = [
                n
                for n, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
                if kind == "misc"
            ]
            return raw.set_channel_types(dict.fromkeys(untyped, "eeg"))
        case ".eeg" if utils.check_version("mne", "1.11"):
            # It drops the marks that it cannot decode, and Latin-1 keeps every byte.
            raw = io.read_raw_nihon(path, encoding="latin-1")
            texts = set(raw.annotations.description)
            raw.annotations.rename({text: decode_mark(text.encode("latin-1")) for text in texts})
            return raw
        case ".cnt" if first_bytes(path, 4) in (b"RIFF", b"RF64"):
            return io.read_raw_ant(path)
        case ".dat" if path.with_suffix(".dap").exists():
            return io.read_raw_curry(path)
    return io.read_raw(path)


def open_with_mne(path: Path) -> MneRecording:
    import mne

    suffix = suffix_of(path.name)
    # Only a warning tells of lost annotations. It is given only at that level, and printed too.
    with (
        _through_mne(str(path)),
        mne.use_log_level("warning"),
        redirect_stdout(StringIO()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        raw = _read_raw(path)
        references = _references(path, len(raw.ch_names))
    recording = MneRecording(raw, path)
    recording.state_references(references)
    # The readers want some of these in upper case and some in lower.
    names = [form for name in companions(path) for form in (name, _upper_suffix(name))]
    beside = [path.with_name(name) for name in dict.fromkeys(names) if name]
    recording.files, recording.headers = recording.files or (path,), (path, *beside)
    if marks := _MARKS_BESIDE.get(suffix):
        recording.holds_marks = any(file.suffix == marks and file.exists() for file in beside)
    elif suffix in _WITHOUT_MARKS:
        recording.holds_marks = bool(raw.annotations)
    if suffix == ".mat" and np.median(raw.get_data().std(axis=1)) > _MOST_VOLTS:
        recording.signals = tuple(replace(s, gain=s.gain / 1e6) for s in recording.signals)
        recording.problems += ("No unit is given for the EEG; by its range it is in microvolts.",)
    if any(str(warning.message).startswith("Omitted") for warning in caught):
        recording.holds_marks = False
        recording.problems += ("Some annotations lie outside the signal, and were left out.",)
    return recording


def _upper_suffix(name: str) -> str:
    stem, dot, suffix = name.rpartition(".")
    return stem + dot + suffix.upper()


def _references(path: Path, count: int) -> list[str]:
    """Each channel's reference as BrainVision and EEGLAB state it."""
    stated: list[object] = []
    if suffix_of(path.name) in (".vhdr", ".ahdr"):
        stated = [f"{line},".split(",")[1] for _, line in header_lines(path, "Channel Infos")]
    elif suffix_of(path.name) == ".set":
        from pymatreader import read_mat

        fields = read_mat(path, variable_names=["EEG", "ref"])
        stated = [fields.get("EEG", fields).get("ref")] * count
    names = [name if isinstance(name, str) else "" for name in stated]
    return (names + [""] * count)[:count]
