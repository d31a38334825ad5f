"""The one place where annotation files are decoded and their numbers are read."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from data_pipeline.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

_MAX_FIELD_CHARACTERS = 1_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark is a prefix of this one.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = re.compile(r"\x1b\[[\d;]{0,20}m|[\ufeff\u200b\u200e\u200f\u2060\x1a\x1b]")
_UNUSUAL_SPACE = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_DECIMAL = re.compile(r"[+-]?(\d{1,20}(\.\d{0,30})?|\.\d{1,30})(e[+-]?\d{1,2})?", re.I)
_GROUPED = re.compile(r"[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3}){0,3}(?:(?!\1)[.,]\d{1,30})?")
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_CLOCK = re.compile(r"(\d{1,4}):([0-5]?\d):([0-5]?\d(?:[.,]\d{1,30})?)")
_WIDE_DIGITS = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # With signs and points.
_UNIT = re.compile(r" ?(s|secs?|seconds?|hz)$", re.I)


def read_text(path: Path, problems: list[str]) -> str:
    """Decodes a file however an editor saved it, with plain spaces and `\\n` line ends."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is missing or is not a file. Check the path.")
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is larger than {MAX_TEXT_BYTES // 2**20} MB, the limit for an "
                "annotation file. Check that it is the right file."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file.") from error
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV UTF-8.")
    text = _decode(data, path, problems).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, not text. Save or download it again.")
    if not text.isascii():
        text = _UNUSUAL_SPACE.sub(" ", unicodedata.normalize("NFC", text))
    return re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", re.sub(r"\r{3,}", "\r\r", text)))


def read_fields(path: Path, problems: list[str]) -> Iterator[tuple[int, str, str]]:
    """The number, key and value of each `Key: value` line, the key in lower case."""
    for number, line in enumerate(io.StringIO(read_text(path, problems)), start=1):
        key, colon, value = line[:_MAX_FIELD_CHARACTERS].partition(":")
        if colon:
            yield number, " ".join(key.lower().split()), " ".join(value.split())


def _decode(data: bytes, path: Path, problems: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:200]
    if not marked and head.count(0) > len(head) / 3:  # Latin text in UTF-16 is half zeros.
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(
                f"{path} starts as {marked.upper()} text but breaks off at byte {error.start}. "
                "Save it again as UTF-8."
            ) from error
    problems.append(
        f"{path.name} is not UTF-8 and was read as Windows-1252. "
        "If letters look wrong, save it as UTF-8."
    )
    # Line by line, since pasting between files leaves some lines in each encoding.
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number proves to be in use: `12,5` does, `1,250` does not."""
    cell = _UNIT.sub("", cell)
    match = re.fullmatch(r"[\d ',.:]{0,30}([.,])\d{1,30}", cell)
    if not match or _EITHER_WAY.fullmatch(cell) or cell.count(match[1]) > 1:
        return None
    return match[1]


def parse_number(cell: str, *, mark: str | None = ".") -> float:
    """Reads `12.5`, `12,5`, `1 250,5` or `70 s`.

    Args:
        cell: The text.
        mark: The file's decimal mark, which settles `1,250` and `1.250`; None if unknown.

    Raises:
        ValueError: With the cause and the remedy, for the caller to say where.
    """
    text = (
        _UNIT.sub("", cell.translate(_WIDE_DIGITS).strip())
        .replace("\u2212", "-")
        .replace("\u2019", "'")
    )
    if _EITHER_WAY.fullmatch(text):
        if mark is None or mark not in text:
            whole, fraction = re.split("[.,]", text)
            raise ValueError(
                f"{cell!r} is ambiguous. Write {whole}{fraction} or {whole}.{fraction}0"
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _DECIMAL.fullmatch(text):
        raise ValueError(f"{cell[:40]!r} is not a number. Write it in digits, such as 12.5")
    return float(text)


def parse_seconds(cell: str, *, mark: str | None = ".") -> float:
    """Reads a number of seconds or `h:mm:ss`. Raises as `parse_number` does."""
    if ":" not in cell:
        return parse_number(cell, mark=mark)
    if clock := _CLOCK.fullmatch(cell.strip()):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    raise ValueError(
        f"{cell[:40]!r} is not a clear time. Write seconds from the recording's start, or h:mm:ss"
    )
