"""Scores events files against their reference: two files, or two folders."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from data_pipeline.corpora import read_corpus
from data_pipeline.corpora.folder import Folder, list_folder, name_some
from data_pipeline.corpora.szcore import read_events
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.places import Place, staged
from jaxsz.evaluation.scoring import average_patients, count_events, count_samples, sum_by_patient
from jaxsz.evaluation.windows import Metrics

logger = logging.getLogger(__name__)

EVENTS = "_events.tsv"
ABOUT = "_detection.json"
"""Stands beside each events file that `detect` wrote."""

_NOT_EVENTS = re.compile(r"(_probabilities|_channels|_scans|_sessions|participants)\.tsv$", re.I)


class _Annotated(NamedTuple):
    patient: str
    events: Sequence[Event]
    seconds: float | None


def score_files(reference: Place, hypothesis: Place) -> Metrics:
    """SzCORE's event and sample scores, summed within each patient and averaged over patients.

    A reference folder holds events files, or is a corpus in any layout. As in SzCORE, a reference
    events file without a hypothesis counts as a recording in which nothing was detected.
    """
    reference, hypothesis = staged(reference), staged(hypothesis)
    for path in (reference, hypothesis):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give two events files, or two folders.")
    if reference.is_dir() != hypothesis.is_dir():
        raise InputError(f"Of {reference} and {hypothesis} one is a folder. Give two of a kind.")
    problems: list[str] = []
    if reference.is_dir():
        pairs = _pair_folders(reference, hypothesis, problems)
    else:
        pairs = {reference.name: (_read(reference, "all"), _read(hypothesis, "all"))}
    events, samples = [], []
    for name, (truth, found) in pairs.items():
        seconds = _length(name, truth, found, problems)
        events.append((truth.patient, count_events(truth.events, found.events, seconds)))
        samples.append((truth.patient, count_samples(truth.events, found.events, seconds)))
    for problem in problems:
        logger.warning("%s", problem)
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
    reference: Path, hypothesis: Path, problems: list[str]
) -> dict[str, tuple[_Annotated, _Annotated]]:
    found = _read_all(hypothesis, _events_names(list_folder(hypothesis, problems)))
    if not found:
        raise InputError(f"{hypothesis} holds no events file. Give the --out of `jaxsz detect`.")
    truths = _reference(reference, hypothesis, problems)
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
    if missed := [key for key in without if truths[key].seconds]:
        problems.append(f"No hypothesis, so scored as nothing detected: {name_some(missed)}.")
        pairs |= {key: (truths[key], _Annotated("", (), None)) for key in missed}
    if unscored := [key for key in without if not truths[key].seconds]:
        problems.append(f"No hypothesis, so not scored: {name_some(unscored)}.")
    if found:
        problems.append(f"No reference, so not scored: {name_some(list(found))}.")
    return pairs


def _reference(root: Path, hypothesis: Path, problems: list[str]) -> dict[str, _Annotated]:
    """Detections that were written into a corpus must not pass for its annotations."""
    folder = list_folder(root, problems)
    names = _events_names(folder)
    if folder.signals:
        names = [name for name in names if not _is_detection(root / name)]
    if root.resolve() in hypothesis.resolve().parents:
        names = [n for n in names if hypothesis.resolve() not in (root / n).resolve().parents]
    return _read_all(root, names) or _corpus_events(root)


def _is_detection(path: Path) -> bool:
    return path.with_name(path.name.removesuffix(EVENTS) + ABOUT).exists()


def _events_names(folder: Folder) -> list[str]:
    names = folder.ending(EVENTS)
    if not names and not folder.signals:
        names = [name for name in folder.ending(".tsv") if not _NOT_EVENTS.search(name)]
    return names


def _read_all(root: Path, names: Sequence[str]) -> dict[str, _Annotated]:
    return {_key(name): _read(root / name, _patient(name)) for name in names}


def _corpus_events(root: Path) -> dict[str, _Annotated]:
    entries = [entry for entry in read_corpus(root).entries if entry.events is not None]
    if not entries:
        raise InputError(f"{root} has no annotated recording. Give the reference's folder first.")
    return {_key(e.name): _Annotated(e.patient, e.events or (), None) for e in entries}


def _read(path: Path, patient: str) -> _Annotated:
    return _Annotated(patient, *read_events(path))


def _key(name: str) -> str:
    return re.sub(r"(_eeg)?(_events)?\.\w+$", "", name, flags=re.I)


def _patient(name: str) -> str:
    """The BIDS subject, or else the first folder. Files beside each other are one group."""
    subject = re.search(r"(?:^|/)(sub-[^_/.]+)", name)
    return subject[1] if subject else name.partition("/")[0] if "/" in name else "all"
