"""What a corpus holds and what is wrong with it, from headers and annotations alone."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tqdm import tqdm

from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.marks import Meaning
from data_pipeline.corpus import UNTYPED, Entry
from data_pipeline.errors import InputError
from data_pipeline.files.labels import Labels, describe_montage
from data_pipeline.files.recording import Recording, open_recording
from data_pipeline.places import Place, staged
from data_pipeline.problems import brief, in_full, name_some
from data_pipeline.signal.montages import (
    MONTAGES,
    choose_montage,
    derive,
    left_out,
    offered_by,
    own_of_all,
    unused_names,
)

_USUAL_WINDOW_SECONDS = 4.0
_ROUNDING_SECONDS = 0.01
_PROBLEMS_SHOWN = 40
_VALUES_SHOWN = 10
_MARKS_SHOWN = 60
_LOSS = re.compile(r"skipped|unlabelled|left out, as|not on disk", re.I)


def inspect_corpus(path: Place, marks: Sequence[str] = ()) -> dict[str, Any]:
    """A summary that JSON can hold. Seizures count as annotated, even past a recording's end."""
    corpus = read_corpus(staged(path), marks)
    problems = list(map(in_full, corpus.problems))
    entries, seconds, channels = [], [], []
    rates: Counter[float] = Counter()
    for entry in tqdm(corpus.entries, "Headers", unit="file", delay=1, leave=False, disable=None):
        try:
            recording = open_recording(entry.path)
            faults = list(_faults(entry, recording))
        except InputError as error:
            problems.append(f"Skipped: {error}")
            continue
        problems += [f"{entry.name}: {problem}" for problem in faults]
        entries.append(entry)
        seconds.append(recording.duration)
        channels.append(recording.usable_labels)
        rates[recording.sfreq] += 1
    if not entries:
        raise InputError(f"{path} has no readable recording. {problems[-1]}")
    timed = list(zip(entries, seconds, strict=True))
    if short := [entry.name for entry, length in timed if length < _USUAL_WINDOW_SECONDS]:
        problems.append(
            f"{len(short):,} recording(s) are shorter than a window of "
            f"{_USUAL_WINDOW_SECONDS:g} s: {', '.join(short)}."
        )
    unused = _check_channels(entries, channels, problems)

    offered = offered_by(channels)
    splits = sorted({entry.split for entry in entries if entry.split})
    columns = sorted({column for entry in entries for column in entry.labels})
    return {
        "layout": corpus.layout,
        "simulated": corpus.simulated,
        "has_patient_ids": corpus.has_patient_ids,
        **_totals(timed),
        "unlabelled_recordings": sum(entry.events is None for entry in entries),
        "seizure_types": _seizure_types(entries),
        "splits": {
            split: _totals([pair for pair in timed if pair[0].split == split]) for split in splits
        },
        "labels": {
            column: _count([entry.labels[column] for entry in entries if column in entry.labels])
            for column in columns
        },
        "rates": {f"{rate:g}": count for rate, count in sorted(rates.items())},
        "line_freqs": _count([f"{entry.line_freq:g}" for entry in entries if entry.line_freq]),
        "montages": _count([describe_montage(labels) for labels in channels]),
        "derivable_montages": [
            name for name, wanted in MONTAGES.items() if all(map(offered, wanted))
        ],
        "unused_signals": unused,
        "marks": [
            {"text": text, "count": count, "read_as": meaning.value}
            for meaning in Meaning
            for (text, read_as), count in Counter(corpus.marks).most_common()
            if read_as == meaning.value
        ],
        # Lost recordings come first, so that hundreds of small notes cannot hide one.
        "problems": sorted(problems, key=lambda problem: not _LOSS.search(problem)),
    }


def describe(summary: Mapping[str, Any]) -> str:
    """The summary as text for a terminal."""
    rows = [
        ("Layout", summary["layout"] + (", simulated" if summary["simulated"] else "")),
        ("Patients", f"{summary['patients']:,}" if summary["has_patient_ids"] else "not known"),
        ("Recordings", f"{summary['recordings']:,} ({summary['hours']:,.2f} hours)"),
    ]
    if unlabelled := summary["unlabelled_recordings"]:
        rows.append(("  unlabelled", f"{unlabelled:,}"))
    rows.append(("Seizures", _seizure_line(summary)))
    if set(summary["seizure_types"]) != {UNTYPED}:
        rows += [
            (f"  {label}", f"{_seizure_line(counts)} in {counts['patients']:,} patient(s)")
            for label, counts in summary["seizure_types"].items()
        ]
    rows += [
        (
            f"Split {split}",
            f"{part['patients']:,} patient(s), {part['hours']:,.2f} hours, "
            f"{part['seizures']:,} seizure(s)",
        )
        for split, part in summary["splits"].items()
    ]
    rows += [(f"Label {column}", _tally(counts)) for column, counts in summary["labels"].items()]
    rows += [
        ("Rates", _tally(summary["rates"], " Hz")),
        ("Montages", _tally(summary["montages"])),
        ("  derivable", ", ".join(summary["derivable_montages"]) or "only the corpus's own"),
    ]
    if unused := summary.get("unused_signals"):
        rows.append(("  unused", _tally(unused)))
    if marks := summary.get("marks"):
        rows.append(("Marks", f"{len(marks):,} distinct"))
        rows += [
            (f"  {m['read_as']}", f"{m['text'][:80]} ({m['count']:,})")
            for m in marks[:_MARKS_SHOWN]
        ]
        if len(marks) > _MARKS_SHOWN:
            rows.append(("", f"and {len(marks) - _MARKS_SHOWN:,} more, which --json lists."))
    rows.append(("Problems", f"{len(summary['problems']):,}" if summary["problems"] else "none"))
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}}  {value}" for name, value in rows]
    lines += [f"  - {brief(problem)}" for problem in summary["problems"][:_PROBLEMS_SHOWN]]
    if (hidden := len(summary["problems"]) - _PROBLEMS_SHOWN) > 0:
        lines.append(f"  and {hidden:,} more, which --json lists.")
    # Names and cells are the user's text, and must not reach a terminal as control codes.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _faults(entry: Entry, recording: Recording) -> Iterator[str]:
    pieces = recording.pieces  # Finding them may add a problem.
    yield from recording.problems
    length = recording.duration
    for event in entry.events or ():
        span = f"The seizure from {event.onset:g} to {event.end:g} s"
        if event.end > length + _ROUNDING_SECONDS:
            verb = "is" if event.onset >= length else "runs"
            yield f"{span} {verb} past the end of the recording, at {length:g} s."
        elif not any(
            piece.onset < event.end and event.onset < piece.onset + piece.seconds
            for piece in pieces
        ):
            yield f"{span} lies in a gap of the recording."


def _check_channels(
    entries: Sequence[Entry], channels: Sequence[Labels], problems: list[str]
) -> dict[str, int]:
    """Names what each recording lacks or loses on the usual montage. Counts unused signals."""
    try:
        montage, expected = choose_montage(
            "auto", "double-banana", offered_by(channels), own_of_all(channels)
        )
    except InputError as error:
        problems.append(str(error))
        return {}
    lacking: dict[tuple[str, ...], list[str]] = {}
    for entry, labels in zip(entries, channels, strict=True):
        if missing := tuple(name for name, terms in derive(expected, labels) if not terms):
            lacking.setdefault(missing, []).append(entry.name)
        problems += [f"{entry.name}: {note}" for note in left_out(expected, labels, montage)]
    problems += [
        f"No {', '.join(missing)} in {len(names):,} recording(s): {', '.join(names)}."
        for missing, names in lacking.items()
    ]
    return dict(unused_names(expected, channels).most_common())


def _totals(recordings: Sequence[tuple[Entry, float]]) -> dict[str, float]:
    events = [event for entry, _ in recordings for event in entry.events or ()]
    return {
        "patients": len({entry.patient for entry, _ in recordings}),
        "recordings": len(recordings),
        "hours": sum(seconds for _, seconds in recordings) / 3600,
        "seizures": len(events),
        "seizure_seconds": round(sum((event.duration for event in events), 0.0), 4),
    }


def _seizure_types(entries: Sequence[Entry]) -> dict[str, dict[str, float]]:
    found: dict[str, list[tuple[str, float]]] = {}
    for entry in entries:
        for event in entry.events or ():
            found.setdefault(event.label, []).append((entry.patient, event.duration))
    return {
        label: {
            "seizures": len(events),
            "seizure_seconds": round(sum(duration for _, duration in events), 4),
            "patients": len({patient for patient, _ in events}),
        }
        for label, events in sorted(found.items())
    }


def _count(values: Sequence[str]) -> dict[str, int]:
    return dict(sorted(Counter(values).items()))


def _seizure_line(counts: Mapping[str, Any]) -> str:
    return f"{counts['seizures']:,} ({counts['seizure_seconds']:,.0f} s)"


def _tally(counts: Mapping[str, int], unit: str = "") -> str:
    return name_some([f"{value}{unit} ({n:,})" for value, n in counts.items()], _VALUES_SHOWN)
