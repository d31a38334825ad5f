"""The header of an EDF or BDF file. The fields that identify a patient are never decoded."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from pathlib import Path

from data_pipeline import limits
from data_pipeline.errors import InputError

_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


@dataclass(frozen=True)
class SignalHeader:
    """One signal's fields, with NaN for a number that cannot be read.

    Attributes:
        samples: How many one record holds.
        position: How many samples of other signals come before them.
    """

    label: str
    transducer: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    samples: int
    position: int

    @property
    def is_annotation(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Header:
    """A checked header: the file holds `n_records` whole records after `data_offset` bytes."""

    signals: tuple[SignalHeader, ...]
    sample_bytes: int
    data_offset: int
    record_bytes: int
    n_records: int
    record_seconds: Fraction
    discontinuous: bool
    start: datetime | None
    problems: tuple[str, ...]


def decode(text: bytes) -> str:
    """UTF-8 where the bytes are that, and Latin-1 otherwise."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def decode_mark(text: bytes) -> str:
    """As `decode`, but for Shift JIS, which shows by bytes that Latin-1 has no letters for."""
    with suppress(UnicodeDecodeError):
        return text.decode()
    if re.search(rb"[\x81-\x9f][\x80-\xfc]", text):
        with suppress(UnicodeDecodeError):
            return text.decode("cp932")
    return text.decode("latin-1")


def _text(field: bytes) -> str:
    return decode(field.split(b"\0")[0]).strip()


def _number(field: bytes) -> float:
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _start(fixed: bytes) -> datetime | None:
    try:
        day, month, year = map(int, re.findall(rb"\d+", fixed[168:176]))
        hour, minute, second = map(int, re.findall(rb"\d+", fixed[176:184]))
        year += 0 if year > 99 else 1900 if year >= 85 else 2000
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def damaged(path: Path, cause: str) -> InputError:
    """The refusal of a file that breaks the format."""
    return InputError(f"{path} cannot be read as EDF: {cause}. Export or copy the file again.")


def _signals(path: Path, block: bytes, count: int) -> tuple[SignalHeader, ...]:
    columns, at = [], 0
    for width in _FIELD_WIDTHS:
        columns.append([block[at + i * width : at + (i + 1) * width] for i in range(count)])
        at += width * count
    signals: list[SignalHeader] = []
    position = 0
    for label, sensor, unit, low, high, first, last, _, length, _ in zip(*columns, strict=True):
        samples = _number(length)
        if not (samples >= 0 and samples.is_integer()):
            raise damaged(path, f"signal {len(signals) + 1} has no valid number of samples")
        physical, digital = (_number(low), _number(high)), (_number(first), _number(last))
        signals.append(
            SignalHeader(
                _text(label), _text(sensor), _text(unit), physical, digital, int(samples), position
            )
        )
        position += int(samples)
    return tuple(signals)


def _count_records(path: Path, claimed: float, size: int, record: int) -> tuple[int, list[str]]:
    whole, extra = divmod(size, record)
    if claimed > whole + 1:
        raise damaged(path, f"its header claims {claimed:g} records and it holds {whole}")
    if whole == 0:
        raise damaged(path, "it holds no whole record")
    if claimed == whole and not extra:
        return whole, []
    # A stale count leaves whole records beyond it, or most of the file. Other bytes are no signal.
    if extra and whole / 2 < claimed <= whole and claimed.is_integer():
        surplus = size - int(claimed) * record
        return int(claimed), [f"{surplus} bytes after the last record were ignored."]
    if claimed > whole:
        return whole, [f"The last record is cut off; the {whole} whole ones were read."]
    return whole, [f"The header counts {claimed:g} records; the {whole} in the file were read."]


def read_header(path: Path) -> Header:
    """Reads a header and checks it against the file's size, before anything large is allocated."""
    with path.open("rb") as file:
        fixed = file.read(256)
        is_bdf = fixed[1:8] == b"BIOSEMI"
        if len(fixed) < 256 or not (is_bdf or _number(fixed[:8]) == 0):
            raise damaged(path, "it does not begin with an EDF or BDF header")
        count = _number(fixed[252:256])
        if not (count.is_integer() and 1 <= count <= limits.MAX_SIGNALS):
            raise damaged(path, f"it counts {count:g} signals, not 1 to {limits.MAX_SIGNALS}")
        block = file.read(256 * int(count))
        size = file.seek(0, 2)
    offset = 256 * (int(count) + 1)
    if size < offset:
        raise damaged(path, "it ends within its header")
    signals = _signals(path, block, int(count))
    if not any(signal.samples and not signal.is_annotation for signal in signals):
        raise damaged(path, "it holds no signal")
    sample_bytes = 3 if is_bdf else 2
    record = sample_bytes * sum(signal.samples for signal in signals)
    if record > limits.MAX_RECORD_BYTES:
        raise damaged(path, f"a record has {record} bytes; the limit is {limits.MAX_RECORD_BYTES}")
    seconds = _number(fixed[244:252])
    if not 1e-6 <= seconds <= limits.MAX_SECONDS:
        raise damaged(path, f"its records last {seconds:g} s")
    n_records, problems = _count_records(path, _number(fixed[236:244]), size - offset, record)
    # With a wrong header size and a wrong length too, nothing says where the samples begin.
    if _number(fixed[184:192]) != offset and problems:
        raise damaged(path, "neither the header's size nor the file's fits its signals")
    start = _start(fixed)
    if start is None:
        problems.append("The start date or time is impossible, so it is unknown.")
    return Header(
        signals=signals,
        sample_bytes=sample_bytes,
        data_offset=offset,
        record_bytes=record,
        n_records=n_records,
        record_seconds=Fraction(str(seconds)),
        discontinuous=fixed[193:197].upper() == b"DF+D",
        start=start,
        problems=tuple(problems),
    )
