"""What one mark means: by its words, or by what the user says of it."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from data_pipeline.corpora import vocabulary as words
from data_pipeline.corpora.events import TUSZ_TYPES, is_background
from data_pipeline.corpus import UNTYPED
from data_pipeline.errors import InputError
from data_pipeline.files.seams import is_seam
from data_pipeline.files.table import read_table

MARKS_FILE = "marks.csv"
JOINER = " | "
"""Stands between the cells of a table's row that are read as one mark."""

_LEVELS_ABOVE = 4
_LONGEST_MARK = 300
_SZCORE_TYPE = re.compile(r"sz[_-](foc|gen|uo|umo)[a-z0-9_-]*")
_CONTACT = re.compile(r"[a-z]{1,4}\d+")


class Meaning(Enum):
    """In the order in which `inspect` lists marks."""

    UNKNOWN = "not understood"
    DOUBT = "doubtful"
    SEIZURE = "seizure"
    START = "start"
    END = "end"
    AUTOMATIC = "automatic"
    PAUSE = "pause"
    BACKGROUND = "background"


_TEACHABLE = {m.value: m for m in (Meaning.SEIZURE, Meaning.START, Meaning.END, Meaning.BACKGROUND)}


class Reading(NamedTuple):
    """A mark's meaning.

    Attributes:
        words: Its words, which tell an electrographic start from a clinical one.
        label: The type of seizure.
        sure: False for a bare "start", which may be of anything, and for "seizure detected",
            which a person may have typed.
    """

    meaning: Meaning
    words: frozenset[str] = frozenset()
    label: str = UNTYPED
    sure: bool = True


class SeizureType(str):
    """A text that stands where only a seizure's type can, so that its words do not matter."""


@lru_cache(maxsize=4096)
def understand(text: str) -> Reading:
    """Reads a mark by its words alone."""
    if is_seam(text):
        return Reading(Meaning.PAUSE)
    if _SZCORE_TYPE.fullmatch(text.lower()):  # In sz_gen_nm, the rest is a type and not prose.
        return Reading(Meaning.SEIZURE, frozenset({UNTYPED}), text.lower())
    said = [word for word in words.words_of(text[:_LONGEST_MARK]) if word not in words.FILLERS]
    found = frozenset(said)
    if (is_program := bool(words.PROGRAM.search(text))) or (
        found & words.AUTOMATIC and found & (words.SEIZURE | words.SIGNS)
    ):
        claims = found & words.SEIZURE or "event" in text.lower()
        return Reading(Meaning.AUTOMATIC, found | {UNTYPED} if claims else found, sure=is_program)
    if is_background(text) or not text.strip():
        return Reading(Meaning.BACKGROUND)
    if found & words.SEIZURE:
        return Reading(_of_a_seizure(said), found, min(found & TUSZ_TYPES, default=UNTYPED))
    if found & words.NOT_EPILEPTIC:
        return Reading(Meaning.BACKGROUND)
    if edge := _edge(said):
        rest = found - words.START - words.END - words.TELLING - words.ELECTROGRAPHIC
        rest -= words.QUALIFIERS | words.LAST_START | words.LAST_END | words.DOUBTS
        if found & words.TELLING:
            is_edge = all(map(_CONTACT.fullmatch, rest)) or (said[0] == "offset" and "with" in rest)
        else:  # "Marker on" and "T3 off" are of a switch or a lead.
            is_edge = not rest and said[-1] not in ("on", "off")
        if is_edge:
            meaning = Meaning.DOUBT if found & words.DOUBTS else edge
            return Reading(meaning, found, sure=bool(found & words.TELLING))
    is_routine = found & (words.ROUTINE | words.NO_SEIZURE) and not found & words.SIGNS
    return Reading(Meaning.BACKGROUND if is_routine else Meaning.UNKNOWN)


def _edge(said: list[str]) -> Meaning | None:
    starts = bool(words.START.intersection(said) or words.LAST_START.intersection(said[-1:]))
    ends = bool(words.END.intersection(said) or words.LAST_END.intersection(said[-1:]))
    return None if starts == ends else Meaning.START if starts else Meaning.END


def _of_a_seizure(said: list[str]) -> Meaning:
    found, first = set(said), next(i for i, word in enumerate(said) if word in words.SEIZURE)
    if found & words.DOUBTS:
        return Meaning.DOUBT
    if found & words.NOT_EPILEPTIC:
        return Meaning.BACKGROUND
    if words.DENIALS.intersection(said[max(first - 3, 0) : first]):
        # "No clinical seizure" and "no movement, seizure" leave room for one.
        between = said[next(i for i, w in enumerate(said) if w in words.DENIALS) + 1 : first]
        plain = set(between) <= words.ELECTROGRAPHIC | {"a", "an", "any", "de", "epileptic"}
        return Meaning.BACKGROUND if plain else Meaning.DOUBT
    if said[-1] in words.DENIALS:
        return Meaning.DOUBT
    edge = _edge(said)
    if found & (words.NO_SEIZURE - {"background"}) and edge is not Meaning.END:
        return Meaning.DOUBT
    return edge or Meaning.SEIZURE


def _spelling(text: str) -> str:
    return " ".join(text.casefold().split())


class Marks:
    """Reads marks with the user's rules first, and counts them.

    Attributes:
        seen: How often each text was counted, with its meaning in words.
    """

    def __init__(self, rules: Iterable[str] = (), *, of_a_program: bool = False) -> None:
        """
        Args:
            rules: Each is `TEXT=MEANING`. A `*` stands for any letters, and alone for every mark
                that is not understood.
            of_a_program: Whether the marks are detections, so that automatic ones count.
        """
        self.seen: Counter[tuple[str, str]] = Counter()
        self._of_a_program = of_a_program
        self._rules: dict[str, Meaning] = {}
        for rule in rules:
            text, _, meaning = rule.rpartition("=")
            self._learn(text, meaning, f"data.marks has {rule!r}")

    def _learn(self, text: str, meaning: str, where: str) -> None:
        if not text.strip() or _spelling(meaning) not in _TEACHABLE:
            raise InputError(
                f"{where}. Give a mark's text and one of {', '.join(_TEACHABLE)}, as in Ev1=start."
            )
        self._rules.setdefault(_spelling(text), _TEACHABLE[_spelling(meaning)])

    def learn_from(self, folder: Path, problems: list[str]) -> "Marks":
        """Adds the rules of the nearest `marks.csv` in this folder or above it."""
        places = (up / MARKS_FILE for up in (folder, *folder.parents[:_LEVELS_ABOVE]))
        if path := next(filter(Path.is_file, places), None):
            try:
                table = read_table(path, ("mark", "meaning"), problems, blanks=("",))
            except InputError:
                if path.parent == folder:
                    raise
                return self  # It belongs to something else.
            for row in table.rows:
                text, meaning = row.cells.get("mark", ""), row.cells.get("meaning", "")
                self._learn(text, meaning, f"{path}, line {row.line}, has {text!r} as {meaning!r}")
        return self

    def taught(self, text: str) -> Meaning | None:
        """The meaning that a rule gives to a text or to one of its cells."""
        if not self._rules:
            return None
        texts = [_spelling(part) for part in (text, *text.split(JOINER))]
        if exact := next((part for part in texts if part in self._rules), None):
            return self._rules[exact]
        for rule, meaning in self._rules.items():
            pattern = re.sub(r"([?[])", r"[\1]", rule)
            if "*" in rule and rule != "*" and any(fnmatchcase(part, pattern) for part in texts):
                return meaning
        return None

    def read(self, text: str) -> Reading:
        reading = understand(text)
        if isinstance(text, SeizureType):
            reading = Reading(Meaning.SEIZURE, frozenset({UNTYPED}), str(text))
        if meaning := self.taught(text):
            return Reading(meaning, frozenset({UNTYPED}), reading.label)
        if self._of_a_program and reading.meaning is Meaning.AUTOMATIC and UNTYPED in reading.words:
            return Reading(_edge(words.words_of(text)) or Meaning.SEIZURE, reading.words)
        if reading.meaning in (Meaning.UNKNOWN, Meaning.DOUBT) and "*" in self._rules:
            return Reading(self._rules["*"], frozenset({UNTYPED}))
        return reading
