"""EDF, EDF+ and BDF files as they are written, read straight from their records."""

import dataclasses
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from data_pipeline import limits
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.edf_header import SignalHeader, damaged, decode_mark, read_header
from data_pipeline.files.labels import eeg_signals
from data_pipeline.files.signals import Piece, Recording, Signal

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
# The last is how a Shift JIS mu reads in Latin-1.
_PREFIXES |= dict.fromkeys(("u", "micro", "µ", "μ", "\x83ê"), 1.0)
_UNIT_NAMES = {1e6: "volts", 1e3: "millivolts", 1.0: "microvolts"}
_TYPICAL_MICROVOLTS = 30.0
_READ_BYTES = 2**21
_NO_VOLTAGE = re.compile(
    r"%|bpm|(deg ?|°)[cf]|[uµμ](s|mho)|mmhg|cmh2o|k?ohms?|m?g|m/s\^?2|l/min", re.I
)
_INTRACRANIAL = re.compile(r"\b(ecog|seeg|ieeg|dbs|depth|subdural|intracranial)\b", re.I)

_SECONDS = rb"\d{1,12}(?:[.,]\d{0,30})?"
_TIMING = re.compile(rb"([+-]%s)(?:\x15(%s)?)?\x14" % (_SECONDS, _SECONDS))


def _microvolts_in(unit: str) -> float | None:
    match = re.fullmatch(r"(.*?) ?v(?:olts?)?", unit.lower())
    return _PREFIXES.get(match[1]) if match else None


def _seconds(text: bytes | None) -> float:
    return float(text.replace(b",", b".")) if text else 0.0


def _calibrate(signal: SignalHeader, record_seconds: Fraction) -> Signal:
    (low, high), (first, last) = signal.physical, signal.digital
    scale = _microvolts_in(signal.unit) or 1.0
    gain = scale * (high - low) / (last - first) if last != first else 0.0
    offset = scale * low - gain * first
    # The bounds keep single precision finite, and leave out NaN.
    if not (1e-20 < abs(gain) < 1e12 and abs(offset) < 1e18):
        gain = offset = 0.0
    kind = "ieeg" if _INTRACRANIAL.search(signal.transducer) else ""
    kind = "misc" if _NO_VOLTAGE.fullmatch(signal.unit) else kind
    return Signal(signal.label, signal.samples / record_seconds, gain, offset, signal.digital, kind)


def _timed_texts(entry: bytes, timing: re.Match[bytes]) -> Iterator[tuple[re.Match[bytes], bytes]]:
    """Nihon Kohden puts no NUL between two lists, so a time among the texts starts the next."""
    latest = timing
    for text in re.finditer(rb"[^\x14]+", entry[timing.end() :]):
        glued = _TIMING.match(entry, timing.end() + text.start())
        if glued and entry[glued.end() : glued.end() + 1] not in (b"", b"\x14"):
            latest = glued
        else:
            yield latest, text[0]


class EdfRecording(Recording):
    """An EDF or BDF file."""

    def __init__(self, path: Path) -> None:
        self.name, self.source, self._path = path.name, str(path), path
        self._header = header = read_header(path)
        self._data = [signal for signal in header.signals if not signal.is_annotation]
        self._notes = [signal for signal in header.signals if signal.is_annotation]
        self.problems, self.files, self.holds_marks = header.problems, (path,), bool(self._notes)
        self.signals = tuple(_calibrate(signal, header.record_seconds) for signal in self._data)
        self.stretches = (Piece(0.0, Fraction(0), header.n_records * header.record_seconds),)
        self.check_limits()
        first = self._stamps([0])[0]
        self._origin = first if abs(first) <= limits.MAX_SECONDS else 0.0
        if header.start and 1900 < header.start.year < 9000:
            self.start = header.start + timedelta(seconds=self._origin)
        self._find_gaps()
        self.check_limits()
        self._judge_units()

    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        header, samples = self._header, self._data[indices[0]].samples
        out = np.empty((len(indices), stop - start), "i2" if header.sample_bytes == 2 else "i4")
        with self._path.open("rb", buffering=0) as file:
            at = start
            while at < stop:
                record, skip = divmod(at, samples)
                count = min((stop - at) // samples, _READ_BYTES // header.record_bytes)
                if header.record_bytes > _READ_BYTES:
                    # Some writers put the whole recording into one record.
                    size = min(samples - skip, stop - at)
                    for row, index in zip(out, indices, strict=True):
                        first = self._data[index].position + skip
                        row[at - start :][:size] = self._values(file, record, first, size)
                else:
                    count = 1 if skip else max(count, 1)
                    size = min(samples - skip, stop - at) if count == 1 else samples
                    width = header.record_bytes // header.sample_bytes
                    records = self._values(file, record, 0, count * width).reshape(count, width)
                    target = out[:, at - start :][:, : count * size]
                    for row, index in zip(target, indices, strict=True):
                        first = self._data[index].position + skip
                        row.reshape(count, size)[:] = records[:, first : first + size]
                    size *= count
                at += size
        return out

    def _bytes(self, file: BinaryIO, record: int, first: int, samples: int) -> bytes:
        header = self._header
        file.seek(header.data_offset + record * header.record_bytes + first * header.sample_bytes)
        data = file.read(samples * header.sample_bytes)
        if len(data) < samples * header.sample_bytes:
            raise damaged(self._path, "it shrank while it was read")
        return data

    def _values(self, file: BinaryIO, record: int, first: int, samples: int) -> np.ndarray:
        data = self._bytes(file, record, first, samples)
        if self._header.sample_bytes == 2:
            return np.frombuffer(data, "<i2")
        # Each 24-bit value with the byte before it, which the shift drops as it extends the sign.
        return np.ndarray(samples, "<i4", b"\0" + data, strides=(3,)) >> 8

    def _note_blocks(self, signal: SignalHeader, records: Iterable[int]) -> Iterator[bytes]:
        with self._path.open("rb", buffering=0) as file:
            for record in records:
                yield self._bytes(file, record, signal.position, signal.samples)

    def _stamps(self, records: Sequence[int]) -> np.ndarray:
        """When each record begins by its own first annotation; NaN where that is absent."""
        if not self._notes:
            return np.full(len(records), np.nan)
        matches = map(_TIMING.match, self._note_blocks(self._notes[0], records))
        return np.fromiter((_seconds(m[1]) if m else np.nan for m in matches), float, len(records))

    def _find_gaps(self) -> None:
        header, step = self._header, self._header.record_seconds
        tolerance = max(0.5 / self.sfreq, 1e-3)
        if not header.discontinuous:
            # Some files with gaps call themselves continuous. Their last stamp gives them away.
            last = self._stamps([header.n_records - 1])[0] - self._origin
            if not last - float(step) * (header.n_records - 1) > tolerance:
                return
        stamps = self._stamps(range(header.n_records)) - self._origin
        gaps = np.diff(stamps) - float(step)
        if np.isnan(stamps).any() or (gaps < -tolerance).any():
            if header.discontinuous:
                raise damaged(self._path, "it has gaps, and its records' times are lost or overlap")
            self.problems += ("The records' times are out of order; it was read as continuous.",)
            return
        edges = [0, *(np.flatnonzero(gaps > tolerance) + 1).tolist(), header.n_records]
        if len(edges) - 1 > limits.MAX_PIECES:
            raise damaged(self._path, f"it has more than the limit of {limits.MAX_PIECES} gaps")
        self.stretches = tuple(
            Piece(float(stamps[first]), first * step, (edges[i + 1] - first) * step)
            for i, first in enumerate(edges[:-1])
        )
        if len(self.stretches) > 1:
            self.problems += (
                f"It has {len(self.stretches) - 1} gap(s) of {gaps[gaps > tolerance].sum():g} s "
                "in all, which no window spans.",
            )

    def _judge_units(self) -> None:
        """Gives EEG without a known unit the one that brings its size nearest to that of EEG."""
        eeg = eeg_signals(self.usable_labels)
        unknown = [i for i in eeg if _microvolts_in(self._data[i].unit) is None]
        if not unknown:
            return
        sizes = [
            abs(self.signals[index].gain) * np.median(spread)
            for group in self.by_rate(unknown)
            for index, spread in zip(group, self.excerpts(group).std(axis=2), strict=True)
        ]
        low, high = self._data[unknown[0]].physical
        size = np.median([size for size in sizes if size] or [abs(high - low) / 100])
        scale = min(_UNIT_NAMES, key=lambda s: abs(math.log(s * size / _TYPICAL_MICROVOLTS)))
        self.signals = tuple(
            dataclasses.replace(s, gain=s.gain * scale, offset=s.offset * scale)
            if i in unknown
            else s
            for i, s in enumerate(self.signals)
        )
        names = ", ".join(self.labels[i] for i in unknown) if unknown != eeg else "the EEG"
        self.problems += (
            f"No known unit is given for {names}; by its range it is in {_UNIT_NAMES[scale]}.",
        )

    def annotations(self) -> list[Event]:
        events: list[Event] = []
        unreadable = 0
        for signal in self._notes:
            for block in self._note_blocks(signal, range(self._header.n_records)):
                for entry in re.finditer(rb"[^\0]+", block):
                    timing = _TIMING.match(entry[0])
                    if timing is None:
                        unreadable += 1
                        continue
                    for time, text in _timed_texts(entry[0], timing):
                        onset = _seconds(time[1]) - float(self._origin)
                        events.append(Event(onset, _seconds(time[2]), decode_mark(text).strip()))
                        if len(events) > limits.MAX_ANNOTATIONS:
                            raise InputError(
                                f"{self.source} has more than {limits.MAX_ANNOTATIONS} "
                                "annotations, the limit. Export it with the seizures' alone."
                            )
        problem = f"{unreadable} annotation(s) have no readable time and were left out."
        if unreadable and problem not in self.problems:
            self.problems += (problem,)
        return sorted(events)
