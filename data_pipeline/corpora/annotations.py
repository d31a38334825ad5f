"""From a recording's marks to its seizures, or to the reason why it has no labels."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from data_pipeline.corpora import vocabulary as words
from data_pipeline.corpora.events import make_event, tidy_events
from data_pipeline.corpora.marks import MARKS_FILE, Marks, Meaning, Reading, SeizureType
from data_pipeline.corpus import UNTYPED, Event
from data_pipeline.errors import InputError
from data_pipeline.problems import UNLABELLED, discreet, in_full, name_some

_SLACK_SECONDS = 2.0  # Between marks of one moment, and between clocks that count whole seconds.
_SAME_SEIZURE_SECONDS = 120.0  # Between its electrographic and its clinical start, or end.
_LONG_SEIZURE_SECONDS = 600.0
_UNLIKELY_SECONDS = 3600.0
_LONGEST_BREAK_SECONDS = 10.0  # Between the files of one export.
_SAMPLE_SECONDS = 0.1
_HOW_TO_MAP = (
    'Say what a mark means with data.marks="TEXT=seizure" (or start, end, background), or in a '
    f"{MARKS_FILE} with the columns mark and meaning."
)


@dataclass(kw_only=True)
class Marked:
    """One file's marks, in its own seconds.

    Attributes:
        lack: Why having no seizure among its marks would prove nothing, if so.
        private: Whether the texts come from a clinic's file, and may name the patient.
        start, seconds: Where known, by which the parts of a split recording are found.
        follows: Whether it is known to continue the file before it.
    """

    name: str
    marks: Sequence[Event]
    lack: str = ""
    private: bool = True
    start: datetime | None = None
    seconds: float | None = None
    follows: bool = False


class _Mark(NamedTuple):
    """A mark on the clock of a recording's first part."""

    onset: float
    duration: float
    part: int
    text: str
    reading: Reading

    @property
    def is_end(self) -> bool:
        return self.reading.meaning is Meaning.END

    @property
    def is_span(self) -> bool:
        """Some systems give every mark a length of a sample or a second."""
        is_start = self.reading.meaning is Meaning.START
        return not self.is_end and self.duration > (1 if is_start else _SAMPLE_SECONDS)

    @property
    def rank(self) -> int:
        """Of several starts or ends of one seizure, the lowest is its bound: the EEG's."""
        said = self.reading.words
        is_eeg = bool(said & words.ELECTROGRAPHIC)
        if not self.reading.sure:
            return 3 if not is_eeg else 0 if self.is_end else 2
        if self.reading.meaning is Meaning.SEIZURE or (said & words.CLINICAL and not is_eeg):
            return 2
        return int(self.is_end and not is_eeg)

    def repeats(self, other: "_Mark") -> bool:
        """Whether it says the same later, and so is of another seizure."""
        mine, theirs = self.reading.words, other.reading.words
        is_plain = not (mine | theirs) & (words.ELECTROGRAPHIC | words.CLINICAL)
        are_edges = self.reading.meaning is other.reading.meaning is not Meaning.SEIZURE
        both_name_it = bool(mine & words.SEIZURE and theirs & words.SEIZURE)
        is_later = self.onset - other.onset > _SLACK_SECONDS
        return is_later and (mine == theirs or (is_plain and are_edges and both_name_it))


@dataclass
class _Episode:
    starts: list[_Mark] = field(default_factory=list)
    ends: list[_Mark] = field(default_factory=list)

    def takes(self, mark: _Mark) -> bool:
        if mark.is_end:
            if not self.ends:
                return True
            is_near = mark.onset - self.ends[0].onset <= _SAME_SEIZURE_SECONDS
            return is_near and not any(map(mark.repeats, self.ends))
        if self.ends:
            return False
        if mark.reading.words & words.CONTINUATION:
            return True
        reach = _LONG_SEIZURE_SECONDS if mark.rank else _SAME_SEIZURE_SECONDS
        return mark.onset - self.starts[0].onset <= reach and not any(
            map(mark.repeats, self.starts)
        )


def _episodes(marks: Iterable[_Mark]) -> Iterator[_Episode]:
    episode = _Episode()
    for mark in sorted(marks, key=lambda mark: (mark.onset, not mark.is_end)):
        is_remark = mark.reading.meaning is Meaning.SEIZURE and not mark.is_span
        if is_remark and episode.ends and mark.onset - episode.ends[-1].onset <= _SLACK_SECONDS:
            continue  # On the seizure that has just ended.
        if not (episode.starts and episode.takes(mark)):
            yield episode
            episode = _Episode()
        (episode.ends if mark.is_end else episode.starts).append(mark)
    yield episode


def _pair(marks: Sequence[_Mark]) -> tuple[list[_Mark], list[_Mark]]:
    """The seizures, each as its first mark with the whole length, and the marks left alone."""
    seizures, edges = list[_Mark](), list[_Mark]()
    for mark in marks:
        is_long = mark.duration > 1 or isinstance(mark.text, SeizureType)
        is_whole = is_long and mark.reading.meaning is Meaning.SEIZURE
        (seizures if is_whole else edges).append(mark)
    alone = []
    for episode in _episodes(edges):
        if episode.starts and episode.ends:
            start = min(episode.starts, key=lambda mark: (mark.rank, mark.onset))
            end = min(episode.ends, key=lambda mark: (mark.rank, -mark.onset))
            seizures.append(start._replace(duration=end.onset - start.onset))
            alone += [m for m in episode.starts if m.onset < start.onset - _SAME_SEIZURE_SECONDS]
        else:
            for mark in (*episode.starts, *episode.ends):
                (seizures if mark.is_span and mark.reading.sure else alone).append(mark)
    return seizures, [mark for mark in alone if not _is_within(mark, seizures)]


def _is_within(mark: _Mark, seizures: Iterable[_Mark]) -> bool:
    end = mark.onset + mark.duration
    return any(
        s.onset - _SLACK_SECONDS <= mark.onset and end <= s.onset + s.duration + _SLACK_SECONDS
        for s in seizures
    )


def label_files(
    files: Sequence[Marked], marks: Marks, problems: list[str]
) -> dict[str, tuple[Event, ...] | None]:
    """Each file's seizures, or None. Files that follow each other in time are read as one."""
    labels: dict[str, tuple[Event, ...] | None] = {}
    for parts, offsets in _recordings(files):
        labels |= _Timeline(parts, offsets, marks).labels(problems)
    return labels


def _recordings(files: Sequence[Marked]) -> Iterator[tuple[list[Marked], list[float]]]:
    """Runs of consecutive files, with the second at which each begins."""
    if not any(file.follows for file in files):
        files = sorted(files, key=lambda file: file.start or datetime.min)
    parts: list[Marked] = []
    offsets: list[float] = []
    for file in files:
        if parts and (step := _step(parts[-1], file)):
            parts.append(file)
            offsets.append(offsets[-1] + step)
        else:
            if parts:
                yield parts, offsets
            parts, offsets = [file], [0.0]
    if parts:
        yield parts, offsets


def _step(before: Marked, file: Marked) -> float | None:
    """The seconds from one file's start to that of the next, if it continues the first."""
    if file.follows or not (before.start and before.seconds and file.start):
        return before.seconds if file.follows else None
    step = (file.start - before.start).total_seconds()
    if step > 0 and -_SLACK_SECONDS <= step - before.seconds <= _LONGEST_BREAK_SECONDS:
        return max(step, before.seconds)
    return None


class _Timeline:
    """The marks of all parts of one recording."""

    def __init__(self, parts: list[Marked], offsets: list[float], marks: Marks) -> None:
        self._parts, self._offsets = parts, offsets
        self._marks = [
            _Mark(
                at,
                note.duration,
                max(i, bisect_right(offsets, at) - 1),
                note.label,
                _read(note, part, marks),
            )
            for i, (part, offset) in enumerate(zip(parts, offsets, strict=True))
            for note in part.marks
            for at in [offset + note.onset]
        ]
        edges = (Meaning.SEIZURE, Meaning.START, Meaning.END)
        self._seizures, alone = _pair([m for m in self._marks if m.reading.meaning in edges])
        self.alone = [mark for mark in alone if mark.reading.sure]
        self._unclear = [m for m in alone if not m.reading.sure] + [
            m for m in self._marks if _is_unclear(m.reading) and not _is_within(m, self._seizures)
        ]
        marks.seen.update((str(mark.text), mark.reading.meaning.value) for mark in self._marks)

    def labels(self, problems: list[str]) -> dict[str, tuple[Event, ...] | None]:
        found: dict[str, tuple[Event, ...] | None] = {}
        for i, part in enumerate(self._parts):
            try:
                found[part.name] = self.label(i, problems)
            except InputError as error:
                found[part.name] = None
                problems.append(f"{part.name}{UNLABELLED}{error}")
        return found

    def label(self, i: int, problems: list[str]) -> tuple[Event, ...] | None:
        part, offset = self._parts[i], self._offsets[i]
        events = tidy_events(list(self._events(i, problems)), part.name, problems)
        unclear = [mark for mark in self._unclear if mark.part == i]

        def tell(sentence: str, quoted: Sequence[_Mark]) -> None:
            texts = [mark.text for mark in quoted]
            hidden = list(map(words.without_names, texts)) if part.private else texts
            said = (sentence.replace("\0", _quote(some)) for some in (hidden, texts))
            problems.append(discreet(*said))

        if alone := next((mark for mark in self.alone if mark.part == i), None):
            lacking = "start" if alone.is_end else "end"
            others = " The marks after the first were not understood." if unclear else ""
            tell(
                f"{part.name}{UNLABELLED}The seizure marked at {alone.onset - offset:g} s has no "
                f"{lacking}: \0. Mark its {lacking}, or give the mark a duration.{others} "
                + _HOW_TO_MAP,
                [alone, *unclear],
            )
            return None
        if events:
            if unclear:
                tell(
                    f"{part.name}: Marks that were not understood count as background, from "
                    f"{unclear[0].onset - offset:g} s on: \0. {_HOW_TO_MAP}",
                    unclear,
                )
            return events
        if unclear:
            tell(
                f"{part.name}{UNLABELLED}These marks were not understood: \0. {_HOW_TO_MAP}",
                unclear,
            )
            return None
        if claims := [m for m in self._marks if m.part == i and _is_a_claim(m.reading)]:
            tell(
                f"{part.name}{UNLABELLED}Only a program has marked it for seizures: \0. "
                f"{_HOW_TO_MAP}",
                claims,
            )
            return None
        for mark in self.alone:
            reach = offset - mark.onset if i > mark.part else mark.onset - self._offsets[i + 1]
            if mark.is_end == (i < mark.part) and reach < _LONG_SEIZURE_SECONDS:
                raise InputError(
                    f"A seizure of {self._parts[mark.part].name} may reach into it, as it has no "
                    f"{'start' if mark.is_end else 'end'}. Mark that."
                )
        if part.lack:
            raise InputError(part.lack)
        return ()

    def _events(self, i: int, problems: list[str]) -> Iterator[Event]:
        part, offset = self._parts[i], self._offsets[i]
        low = 0.0 if i else -float("inf")
        high = part.seconds if part.seconds and i + 1 < len(self._parts) else float("inf")
        for seizure in self._seizures:
            onset, end = seizure.onset - offset, seizure.onset + seizure.duration - offset
            if min(end, high) - max(onset, low) > 1e-6 or (seizure.part == i and end <= onset):
                yield make_event(max(onset, low), min(end, high), seizure.reading.label, part.name)
            if seizure.part == i and not seizure.reading.sure:
                problems.append(
                    f"{part.name}: A bare start and end, from {onset:g} to {end:g} s, were taken "
                    f"for a seizure. {_HOW_TO_MAP}"
                )
            elif (
                seizure.part == i
                and seizure.duration > _UNLIKELY_SECONDS
                and seizure not in self._marks
            ):
                problems.append(
                    f"{part.name}: Hours lie between the start at {onset:g} s and the next end, "
                    "which were taken for one seizure. Check that no mark is missing."
                )


def _read(note: Event, part: Marked, marks: Marks) -> Reading:
    reading = marks.read(note.label)
    if not reading.sure and reading.meaning in (Meaning.START, Meaning.END):
        bound = 0.0 if reading.meaning is Meaning.START else part.seconds
        if bound is not None and abs(note.onset - bound) <= _SLACK_SECONDS:
            return Reading(Meaning.BACKGROUND)  # The recording's own start or end.
    return reading


def _is_unclear(reading: Reading) -> bool:
    is_perhaps_typed = reading.meaning is Meaning.AUTOMATIC and not reading.sure
    return is_perhaps_typed or reading.meaning in (Meaning.UNKNOWN, Meaning.DOUBT)


def _is_a_claim(reading: Reading) -> bool:
    return reading.meaning is Meaning.AUTOMATIC and UNTYPED in reading.words


def _quote(texts: Iterable[str]) -> str:
    return name_some([f"'{text[:60]}'" for text in dict.fromkeys(texts)], 20)


def find_seizures(
    annotations: Iterable[Event], where: str, problems: list[str], marks: Marks | None = None
) -> list[Event]:
    """The seizures among one file's marks. Marks that are not understood go into `problems`.

    Raises:
        InputError: A seizure has only one of its ends marked, or impossible times.
    """
    timeline = _Timeline([Marked(name=where, marks=list(annotations))], [0.0], marks or Marks())
    notes: list[str] = []
    events = timeline.label(0, notes)
    if timeline.alone:
        raise InputError(in_full(notes[-1]).replace(UNLABELLED, ": "))
    problems += [in_full(note).replace(UNLABELLED, ": ") for note in notes]
    return list(events or ())
