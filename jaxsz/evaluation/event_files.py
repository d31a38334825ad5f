"""Scores events files against their reference: two files, or two folders."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.folder import Folder, list_folder
from data_pipeline.corpora.marks import Marks
from data_pipeline.corpora.szcore import read_events, read_reference
from data_pipeline.corpus import DETECTION_NOTE, EVENTS_FILE, Entry, Event
from data_pipeline.errors import InputError
from data_pipeline.files.bids import is_detection
from data_pipeline.files.recording import open_recording
from data_pipeline.places import Place, staged
from data_pipeline.problems import brief, report
from jaxsz.evaluation.scoring import average_patients, count_events, count_samples, sum_by_patient
from jaxsz.evaluation.windows import Metrics

EVENTS, ABOUT = EVENTS_FILE, DETECTION_NOTE

_LOSS = re.compile(r"unlabelled|understood|skipped|not on disk|not read|left out, as", re.I)
_NOT_EVENTS = re.compile(r"(_probabilities|_channels|_scans|_sessions|participants)\.tsv$", re.I)


class _Annotated(NamedTuple):
    patient: str
    events: Sequence[Event]
    seconds: float | None
    recording: Path | None = None


_NOTHING = _Annotated("", (), None)


def score_files(reference: Place, hypothesis: Place, marks: Sequence[str] = ()) -> Metrics:
    """SzCORE's event and sample scores, summed within each patient and averaged over patients.

    A reference folder holds events files, or is a corpus in any layout. As in SzCORE, a recording
    without a hypothesis counts as one in which nothing was detected. An unlabelled one is left out.
    `marks` says what the reference's marks mean, as `data.marks` does.
    """
    reference, hypothesis = staged(reference), staged(hypothesis)
    for path in (reference, hypothesis):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give two events files, or two folders.")
    if reference.is_dir() != hypothesis.is_dir():
        raise InputError(f"Of {reference} and {hypothesis} one is a folder. Give two of a kind.")
    problems: list[str] = []
    if reference.is_dir():
        pairs = _pair_folders(reference, hypothesis, marks, problems)
    else:
        reader = Marks(marks).learn_from(reference.resolve().parent, problems)
        seizures, length = read_reference(reference, reference.name, reader, problems)
        if seizures is None:
            raise InputError(brief(problems[-1]))
        pairs = {reference.name: (_Annotated("all", seizures, length), _read(hypothesis, "all"))}
    events, samples = [], []
    for name, (truth, found) in pairs.items():
        seconds = _length(name, truth, found, problems)
        events.append((truth.patient, count_events(truth.events, found.events, seconds)))
        samples.append((truth.patient, count_samples(truth.events, found.events, seconds)))
    report(problems)
    by_kind = {"event": sum_by_patient(events), "sample": sum_by_patient(samples)}
    return {
        **{kind: average_patients(counts.values()) for kind, counts in by_kind.items()},
        "recordings": len(pairs),
        "patients": len(by_kind["event"]),
        "per_patient": {
            patient: {kind: average_patients([counts[patient]]) for kind, counts in by_kind.items()}
            for patient in sorted(by_kind["event"])
        },
        "problems": problems,
    }


def _length(name: str, truth: _Annotated, found: _Annotated, problems: list[str]) -> float:
    seconds = truth.seconds or found.seconds
    if seconds is None and truth.recording:
        with suppress(InputError):
            seconds = open_recording(truth.recording).duration
    if seconds is None and found is _NOTHING:
        seconds = math.ceil(max((event.end for event in truth.events), default=0))
        problems.append(f"{name}: Its length is not known, so it ends with its last seizure.")
    if seconds is None:
        raise InputError(
            f"No events file of {name} has a recordingDuration, which false alarms per day need. "
            "Add that column to the reference."
        )
    if found.seconds and abs(found.seconds - seconds) > 1:
        problems.append(f"{name} lasts {seconds:g} s, but {found.seconds:g} s in the hypothesis.")
    lost = [
        event
        for event in (*truth.events, *found.events)
        if int(min(event.end, seconds)) <= int(event.onset)
    ]
    if lost:
        problems.append(
            f"{name}: {len(lost)} event(s) lie past the end or within one second, and do not "
            "count on SzCORE's grid of whole seconds."
        )
    return seconds


def _pair_folders(
    reference: Path, hypothesis: Path, marks: Sequence[str], problems: list[str]
) -> dict[str, tuple[_Annotated, _Annotated]]:
    names = _events_names(list_folder(hypothesis, problems))
    found = {_key(name): _read(hypothesis / name, _patient(name)) for name in names}
    if not found:
        raise InputError(f"{hypothesis} holds no events file. Give the --out of `jaxsz detect`.")
    truths = _reference(reference, hypothesis, marks, problems)
    by_name = {PurePosixPath(key).name: key for key in found}
    uses = Counter(PurePosixPath(key).name for keys in (found, truths) for key in keys)
    pairs, without = {}, []
    for key, truth in truths.items():
        name = PurePosixPath(key).name
        match = key if key in found else by_name.get(name) if uses[name] == 2 else None
        if match in found:
            pairs[key] = (truth, found.pop(str(match)))
        else:
            without.append(key)
    if not pairs:
        raise InputError(
            f"No file of {hypothesis} has the name of one in {reference}, such as "
            f"{without[0]}{EVENTS}. Give the folders of the same recordings."
        )
    if without:
        problems.append(f"No hypothesis, so scored as nothing detected: {', '.join(without)}.")
        pairs |= {key: (truths[key], _NOTHING) for key in without}
    if found:
        problems.append(f"No labelled reference, so not scored: {', '.join(found)}.")
    return pairs


def _reference(
    root: Path, hypothesis: Path, marks: Sequence[str], problems: list[str]
) -> dict[str, _Annotated]:
    """Detections that were written into a corpus must not pass for its annotations."""
    folder = list_folder(root, problems)
    names = _events_names(folder)
    if folder.signals:
        names = [name for name in names if not is_detection(root / name)]
    if root.resolve() in hypothesis.resolve().parents:
        names = [n for n in names if hypothesis.resolve() not in (root / n).resolve().parents]
    files = {_key(name): name for name in names}
    entries = (
        _entries(root, marks, problems, beside_events=bool(files))
        if folder.signals or not files
        else {}
    )
    if any(_patient(key).startswith("sub-") for key in entries):
        # What BIDS hands down to several recordings is no recording itself.
        files = {
            key: name
            for key, name in files.items()
            if key in entries or re.search(r"/i?eeg/", name)
        }
    reader, truths = Marks(marks).learn_from(root.resolve(), problems), {}
    for key in sorted({*files, *entries}):
        entry, events, seconds = entries.get(key), None, None
        if entry and entry.events is None:
            continue
        if key in files:
            events, seconds = read_reference(
                root / files[key], files[key], reader, [] if entry else problems
            )
        if (events := entry.events if entry else events) is not None:
            patient = entry.patient if entry and not files else _patient(key)
            truths[key] = _Annotated(patient, events, seconds, entry.path if entry else None)
    if not truths:
        remedy = brief(problems[-1]) if problems else "Give the reference's folder first."
        raise InputError(f"{root} has no annotated recording. {remedy}")
    return truths


def _entries(
    root: Path, marks: Sequence[str], problems: list[str], *, beside_events: bool
) -> dict[str, Entry]:
    """A corpus's recordings, unless it has events files that its layout would pass over."""
    try:
        corpus = read_corpus(root, marks)
    except InputError:
        if beside_events:
            return {}
        raise
    if beside_events and corpus.layout not in ("bids", "folder"):
        return {}
    problems += [p for p in corpus.problems if _LOSS.search(p)]
    return {_key(entry.name): entry for entry in corpus.entries}


def _events_names(folder: Folder) -> list[str]:
    names = folder.ending(EVENTS)
    if not names and not folder.signals:
        names = [name for name in folder.ending(".tsv") if not _NOT_EVENTS.search(name)]
    return names


def _read(path: Path, patient: str) -> _Annotated:
    return _Annotated(patient, *read_events(path))


def _key(name: str) -> str:
    return re.sub(r"(_i?eeg)?(_events)?\.\w+$", "", name, flags=re.I)


def _patient(name: str) -> str:
    """The BIDS subject, or else the first folder. Files beside each other are one group."""
    subject = re.search(r"(?:^|/)(sub-[^_/.]+)", name)
    return subject[1] if subject else name.partition("/")[0] if "/" in name else "all"
