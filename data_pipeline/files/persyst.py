"""Persyst's `.lay` and `.dat`.

MNE's reader stops at a layout without a date of birth or with Windows-1252 comments, and joins
what `[SampleTimes]` shows to be apart.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.formats import header_lines, named_files
from data_pipeline.files.signals import Piece, Recording, Signal
from data_pipeline.files.text import parse_number

_SAMPLE_TYPES = {"0": "<i2", "7": "<i4"}
_DATE_FORMS = ("%Y.%m.%d", "%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y")
_CLOCK_SLACK_SECONDS = 1.0
_DAY = 86_400


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} cannot be read as Persyst: {cause}. Export it again, or as EDF+.")


def _fields(path: Path, section: str) -> dict[str, str]:
    return {key.lower(): value for key, value in header_lines(path, section)}


def read_comments(path: Path) -> list[Event]:
    """A layout's comments, each of a time, a duration, a state, a type and a text."""
    found = []
    for key, value in header_lines(path, "Comments"):
        try:
            onset, duration, _, _, text = (f"{key}={value}" if value else key).split(",", 4)
            found.append(Event(parse_number(onset), parse_number(duration), text.strip()))
        except ValueError as error:
            raise _damaged(path, f"comment {len(found) + 1} has no time and duration") from error
    return sorted(found)


class PersystRecording(Recording):
    """Interleaved samples, and the layout that describes them."""

    def __init__(self, path: Path) -> None:
        self.name, self.source, self._path = path.name, str(path), path
        info = _fields(path, "FileInfo")
        try:
            rate = Fraction(parse_number(info["samplingrate"])).limit_denominator(10_000)
            gain, count = parse_number(info["calibration"]), int(info["waveformcount"])
            self._type = np.dtype(_SAMPLE_TYPES[info["datatype"]])
            self._offset = int(info.get("headerlength") or 0)
            places = sorted((int(n), label) for label, n in header_lines(path, "ChannelMap"))
            times = [(float(n) / rate, float(t)) for n, t in header_lines(path, "SampleTimes")]
        except (KeyError, ValueError, ZeroDivisionError) as error:
            raise _damaged(path, f"a field is missing or has no valid value ({error})") from error
        if not places or len(places) != count or rate <= 0:
            raise _damaged(path, f"it names {len(places)} of {count} channels, at {rate} Hz")
        if info.get("filetype", "interleaved").lower() != "interleaved":
            raise _damaged(path, f"its samples are {info['filetype'][:40]}, not interleaved")
        self.files = (self._find_samples(),)
        self.signals = tuple(Signal(label, rate, gain) for _, label in places)
        samples = (self.files[0].stat().st_size - self._offset) // (count * self._type.itemsize)
        if samples < 1 or self._offset < 0:
            raise _damaged(path, f"{self.files[0].name} holds no samples")
        self.stretches = (Piece(0.0, Fraction(0), samples / rate),)
        self.check_limits()
        self.stated_seams = tuple(
            Event(at, 0.0, "boundary")
            for (since, before), (at, clock) in pairwise(times)
            if _CLOCK_SLACK_SECONDS
            < (clock - before - at + since) % _DAY
            < _DAY - _CLOCK_SLACK_SECONDS
        )
        test = _fields(path, "Patient")
        for form in _DATE_FORMS:
            with suppress(KeyError, ValueError):
                when = f"{test['testdate']} {test['testtime'].partition('.')[0]}"
                self.start = datetime.strptime(when, f"{form} %H:%M:%S")

    def _find_samples(self) -> Path:
        """The file that the layout names, as Windows would find it."""
        name = next(iter(named_files(self._path)), f"{self._path.stem}.dat")
        if (named := self._path.parent / name).is_file():
            return named
        for file in self._path.parent.iterdir():
            if file.name.lower() == name.lower():
                return file
        raise InputError(f"{self._path} has its samples in {name}. Put that file beside it.")

    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        width = len(self.signals)
        offset = self._offset + start * width * self._type.itemsize
        values = np.fromfile(self.files[0], self._type, (stop - start) * width, offset=offset)
        if len(values) < (stop - start) * width:
            raise _damaged(self._path, "it shrank while it was read")
        return values.reshape(-1, width).T[list(indices)]

    def annotations(self) -> list[Event]:
        return read_comments(self._path)
