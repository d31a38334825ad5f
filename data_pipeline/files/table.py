"""Tables as spreadsheets save them: any delimiter, letter case, title and empty rows."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from pathlib import Path

from data_pipeline.errors import InputError
from data_pipeline.files.text import decimal_mark, parse_number, parse_seconds, read_text

MAX_ROWS = 500_000
MAX_COLUMNS = 1_000

_DELIMITERS = ",;\t|"
_MAX_LINES_ABOVE_HEADER = 200
_MISSING = frozenset({"", "n/a", "na", "nan", "null", "#n/a", "-", "\u2013", "\u2014"})
_NUMERIC_COLUMNS = ("onset", "duration", "end", "start_time", "stop_time", "recordingduration")
_PLAIN_NUMBER = re.compile(r"\d{1,20}(\.(\d{1,2}|\d{4,30}))?")  # Three decimals may be thousands.
_HEADER_UNIT = re.compile(r"[(\[](s|secs?|seconds|hz|h{1,2}:mm:ss)[)\]]$")


@dataclass(frozen=True)
class Row:
    """A line's number and its cells by column. Empty and `n/a` cells are left out."""

    line: int
    cells: dict[str, str]


@dataclass(frozen=True)
class Table:
    """A file's rows, under column names in lower case with `_` for spaces."""

    path: Path
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    delimiter: str

    def error(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {cause}.")

    def seconds(self, row: Row, column: str) -> float | None:
        return self._parse(parse_seconds, row, column)

    def number(self, row: Row, column: str) -> float | None:
        return self._parse(parse_number, row, column)

    def _parse(self, parse: Callable[..., float], row: Row, column: str) -> float | None:
        if column not in row.cells:
            return None
        if _PLAIN_NUMBER.fullmatch(row.cells[column]):  # Nearly all are, and TUSZ has many.
            return float(row.cells[column])
        try:
            return parse(row.cells[column], mark=self._decimal_mark)
        except ValueError as error:
            raise self.error(row, f"{column} {error}") from error

    @cached_property
    def _decimal_mark(self) -> str | None:
        cells = {row.cells.get(column, "") for row in self.rows for column in _NUMERIC_COLUMNS}
        marks = {decimal_mark(cell) for cell in cells} - {None}
        if marks:
            return marks.pop() if len(marks) == 1 else None
        # Spreadsheets use semicolons exactly where the comma is the decimal mark.
        return "," if self.delimiter == ";" else "."


def read_table(
    path: Path, required: Sequence[str], problems: list[str], blanks: Collection[str] = _MISSING
) -> Table:
    """Reads the table below the first line that names all the `required` columns."""
    text = read_text(path, problems)
    header_line, delimiter, header = _find_header(path, text, required)
    columns = tuple(name for name in header if name)
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path} has over {MAX_COLUMNS:,} columns. Remove the unused ones.")
    if repeated := [name for name in columns if columns.count(name) > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]!r}. Rename or remove one.")
    rows: list[Row] = []
    for line, cells in _split_rows(path, text, delimiter, header_line):
        if column_name(cells[0]) == header[0] and list(map(column_name, cells)) == header:
            continue  # Pasting tables together repeats the header.
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: there are more cells than the header has columns. "
                f"Put quotes around any cell that holds {delimiter!r}, or name the column."
            )
        if len(rows) == MAX_ROWS:
            raise InputError(f"{path} has over {MAX_ROWS:,} rows, the limit. Split the corpus.")
        named = zip(header, cells, strict=False)
        kept = {name: cell for name, cell in named if name and cell.lower() not in blanks}
        if kept:
            rows.append(Row(line, kept))
    return Table(path, columns, tuple(rows), delimiter)


@lru_cache(256)
def column_name(cell: str) -> str:
    name = _HEADER_UNIT.sub("", cell.strip(" \t#\"'").lower())
    return "_".join(name.replace("-", " ").split())


def has_header(text: str, required: Sequence[str]) -> bool:
    """Whether `read_table` would find these columns."""
    try:
        return bool(_find_header(Path(), text, required))
    except InputError:
        return False


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(islice(io.StringIO(text), _MAX_LINES_ABOVE_HEADER), start=1):
        if required[0][:3] not in line.lower() or len(line) > csv.field_size_limit():
            continue
        for delimiter in _DELIMITERS:
            cells = next(
                csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True)
            )
            header = [column_name(cell) for cell in cells]
            if set(required) <= set(header):
                return number, delimiter, header
    first = text.lstrip()[:80].partition("\n")[0]
    found = f"it starts with {first!r}" if first else "it is empty"
    raise InputError(
        f"{path} has no header with the columns {', '.join(required)}; {found}. "
        "Add a line that names the columns, with commas, semicolons or tabs between them."
    )


def _split_rows(
    path: Path, text: str, delimiter: str, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    # Spaces after a closing quote are harmless, but strict mode, which catches a quote that
    # is never closed and would swallow the rows below it, refuses them.
    text = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', text, flags=re.M)
    lines = islice(io.StringIO(text), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) and not (cells[0].startswith(("#", "```")) and not any(cells[1:])):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: the row cannot be split into cells ({error}). "
            "Check its quotation marks."
        ) from error
