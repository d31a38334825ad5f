"""The rows of an events table as marks, with codes read through the table's JSON sidecar."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from data_pipeline.corpora import vocabulary
from data_pipeline.corpora.events import is_background, make_event
from data_pipeline.corpora.marks import JOINER, Marks, Meaning, SeizureType, understand
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.bids import inherited, read_metadata
from data_pipeline.files.table import Row, Table, column_name, read_table

TYPE_COLUMNS = (
    *("eventtype", "event_type", "trial_type", "label", "value", "type", "event", "annotation"),
    *("description", "text", "hed", "hed_annotations"),
)
_NO_TEXT = ("onset", "duration", "sample", "channel", "channels", "file", "filename", "stim_file")
_NO = frozenset({"0", "0.0", "no", "false", "n"})
_YES = frozenset({"1", "1.0", "yes", "true", "y"})
_UNNAMED = "n/a"
_EMPTY_WORDS = vocabulary.FILLERS | {"event"}
_EDGES = (Meaning.START, Meaning.END)

Codes = Mapping[str, Mapping[str, str]]
"""By column and by value in lower case: what a sidecar says that the value stands for."""


def read_marks(
    path: Path, marks: Marks, problems: list[str], of: Path | None = None
) -> tuple[Table, list[Event]]:
    """An events file of BIDS, and its rows. `of` is the recording, if the file is inherited."""
    table = read_table(path, ("onset", "duration"), problems)
    own = [file for file in [path.with_suffix(".json")] if file.is_file()]
    sidecars = list(dict.fromkeys([*inherited(of or path, "events.json"), *own]))
    return table, marks_in(table, marks, _codes(read_metadata(sidecars, problems)))


def _codes(metadata: Mapping[str, Any]) -> Codes:
    codes: dict[str, dict[str, str]] = {}
    for column, about in metadata.items():
        keys = (
            {key.lower(): value for key, value in about.items()} if isinstance(about, dict) else {}
        )
        # Tags are of a fixed vocabulary and levels are prose, so tags win where they say something.
        for levels in (keys.get("levels"), keys.get("hed")):
            for value, text in levels.items() if isinstance(levels, dict) else ():
                text = text.get("Description") if isinstance(text, dict) else text
                known = codes.setdefault(column_name(column), {})
                if isinstance(text, str) and (_code(value) not in known or _is_understood(text)):
                    known[_code(value)] = text
    return codes


def _code(value: str) -> str:
    return value.strip().lower().removesuffix(".0")


def _is_understood(text: str) -> bool:
    return understand(text).meaning is not Meaning.UNKNOWN


def _names_a_seizure(text: str) -> bool:
    return not vocabulary.SEIZURE.isdisjoint(vocabulary.words_of(text[:300]))


def _says_more(level: str, code: str) -> bool:
    """Whether a sidecar's prose tells more than the word that it explains."""
    meaning, words = understand(level).meaning, set(vocabulary.words_of(code))
    if words & (vocabulary.SEIZURE | vocabulary.NO_SEIZURE):
        return meaning is Meaning.AUTOMATIC
    return meaning is not Meaning.UNKNOWN or understand(code).meaning is not Meaning.BACKGROUND


def _qualifies(text: str) -> bool:
    words = set(vocabulary.words_of(text))
    is_about_it = words and words <= vocabulary.AUTOMATIC | vocabulary.DOUBTS
    return bool(is_about_it) or understand(text).meaning in (*_EDGES, Meaning.AUTOMATIC)


def marks_in(
    table: Table, marks: Marks, codes: Codes, times: tuple[str, str] = ("onset", "duration")
) -> list[Event]:
    """One mark a row. `times` are the columns of its onset, and of its duration or its end."""
    flags = [
        column for column in table.columns if column in vocabulary.SEIZURE or column == "is_seizure"
    ]
    columns = [c for c in dict.fromkeys((*TYPE_COLUMNS, *codes, *flags)) if c in table.columns]
    if not columns:
        raise InputError(
            f"{table.path} has no eventType or trial_type column. Add one, with sz for a seizure."
        )
    others = [c for c in table.columns if c not in (*columns, *times, *_NO_TEXT)]
    is_szcore, found = columns[0] == "eventtype", []
    for row in table.rows:
        kind = row.cells.get("eventtype", "")
        if kind.lower().startswith("sz") and understand(kind).meaning not in _EDGES:
            text: str = SeizureType(kind)
        else:
            text = kind if is_background(kind) else _text(row, columns, flags, others, codes, marks)
        if marks.read(text).meaning is Meaning.BACKGROUND:  # Its times are often left out.
            found.append(Event(0.0, 0.0, text))
            continue
        onset, length = (table.seconds(row, column) for column in times)
        if is_szcore and text == _UNNAMED:
            raise table.error(row, "the eventType is empty. Write sz or bckg")
        if onset is None:
            raise table.error(row, "the onset is empty. Give it in seconds")
        if length is not None and times[1] != "duration":
            length -= onset
        if isinstance(text, SeizureType):
            if length is None:
                raise table.error(row, "the seizure's duration is empty. Give it in seconds")
            make_event(onset, onset + length, text, f"{table.path}, line {row.line}")
        found.append(Event(onset, length or 0.0, text))
    return found


def _text(
    row: Row, columns: list[str], flags: list[str], others: list[str], codes: Codes, marks: Marks
) -> str:
    """What a row says, in as few of its cells as say it."""
    texts: list[str] = []
    for column in columns:
        if (cell := row.cells.get(column)) is None:
            continue
        if marks.taught(cell):
            return cell
        if (level := codes.get(column, {}).get(_code(cell))) and _says_more(level, cell):
            cell = level
        elif column in flags and cell.lower() in _YES | _NO:
            cell = "seizure" if cell.lower() in _YES else "no seizure"
        if column in TYPE_COLUMNS or _is_understood(cell) or not texts:
            texts.append(cell)
    if not any(map(_names_a_seizure, texts)):
        texts += filter(_names_a_seizure, (row.cells.get(column, "") for column in others))
    telling = [text for text in texts if set(vocabulary.words_of(text)) - _EMPTY_WORDS]
    # Once a cell names a seizure, the others only add which end is meant, and who says so.
    if first := next(filter(_names_a_seizure, telling), None):
        telling = [text for text in telling if text == first or _qualifies(text)]
    return JOINER.join(dict.fromkeys(telling or texts)) or _UNNAMED
