"""Corpora in the manifest layout that are made from others, each once."""

import csv
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from data_pipeline.signal.windows import Windowing
from data_pipeline.store.dataset import open_dataset

# The 14 pairs that all sites can derive, so that no channel is missing on either side.
MONTAGE = "FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"
_SFREQ = 128
_MANIFEST = "manifest.csv"

Entry = dict[str, str]


def halves(corpus: Path, out: Path) -> list[Path]:
    """The sorted patients, dealt out in turn."""
    entries = _entries(corpus)
    patients = sorted({entry["patient"] for entry in entries})
    return [
        _copy(corpus, [e for e in entries if e["patient"] in patients[index::2]], out, half)
        for index, half in enumerate(("first", "second"))
    ]


def seizure_free(corpus: Path, out: Path) -> Path:
    return _copy(corpus, [entry for entry in _entries(corpus) if not entry["onset"]], out, "free")


def planted(corpus: Path, background: Path, out: Path) -> Path:
    """Each file of `corpus` added to some `background`, half and half.

    The quiet EEG of both has the same size, and so has their sum.
    """
    folder = out / "halves" / f"{corpus.name}-in-{background.name}"
    if (folder / _MANIFEST).exists():
        return folder
    soil = np.concatenate(list(_seconds(background).values()))
    quiet = np.concatenate(list(_seconds(seizure_free(corpus, out)).values()))
    gain = np.median(soil.std(1)) / np.median(quiet.std(1))
    rng = np.random.default_rng(0)
    for name, seconds in _seconds(corpus).items():
        first = rng.integers(len(soil) - len(seconds))
        eeg = np.concatenate(gain * seconds + soil[first : first + len(seconds)]) / np.sqrt(2)
        signals = [
            edfio.EdfSignal(channel, _SFREQ, label=label, physical_dimension="uV")
            for label, channel in zip(MONTAGE.split(","), eeg.T, strict=True)
        ]
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        edfio.Edf(signals).write((folder / name).with_suffix(".edf"))
    shutil.copyfile(corpus / _MANIFEST, folder / _MANIFEST)
    return folder


def with_manifest(folder: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> Path:
    with (folder / _MANIFEST).open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return folder


def _seconds(corpus: Path) -> dict[str, np.ndarray]:
    """Each recording's microvolts `[second, time, channel]`, by name."""
    dataset = open_dataset(
        [corpus], montage=MONTAGE.split(","), sfreq=_SFREQ, low_hz=0.5, high_hz=0, notch=True
    )
    windows = dataset.windows(Windowing(1, 1))
    return {
        recording.name: windows.gather(np.flatnonzero(windows.recording == index))[0].astype(float)
        for index, recording in enumerate(dataset.recordings)
    }


def _entries(corpus: Path) -> list[Entry]:
    with (corpus / _MANIFEST).open(newline="") as file:
        return list(csv.DictReader(file))


def _copy(corpus: Path, entries: Sequence[Entry], out: Path, suffix: str) -> Path:
    folder = out / "halves" / f"{corpus.name}-{suffix}"
    if not (folder / _MANIFEST).exists():
        for entry in entries:
            (folder / entry["file"]).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(corpus / entry["file"], folder / entry["file"])
        with_manifest(folder, entries[0].keys(), (entry.values() for entry in entries))
    return folder
