"""What every corpus reader returns: recordings, each with a patient and its seizures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

UNTYPED = "sz"
"""The label of a seizure whose type is not known."""

SIMULATED_MARKER = "SIMULATED.txt"
"""The file that marks the recordings in and below its folder as simulated."""

STORE_TABLE = "store.json"
"""The file that marks a folder as a prepared store, and no corpus."""

EVENTS_FILE = "_events.tsv"
DETECTION_NOTE = "_detection.json"
"""Stands beside each events file that `detect` wrote."""

SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val", "dev", "dev_test"), "validation"),
    **dict.fromkeys(("test", "testing", "eval", "eval_test"), "test"),
}
"""What corpora call their splits, and what `Entry.split` does."""


@dataclass(frozen=True, order=True)
class Event:
    """One seizure, in seconds from the start of its recording, gaps included."""

    onset: float
    duration: float
    label: str = UNTYPED

    @property
    def end(self) -> float:
        return self.onset + self.duration


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One recording of a corpus.

    Attributes:
        path: The signal file.
        name: Unique within the corpus: the path below its root, with forward slashes.
        patient: The person, who stays on one side of every split.
        events: Sorted seizures as annotated, or None where the recording has no labels.
        line_freq: Mains frequency in Hz, or None where the corpus does not give it.
        split: "train", "validation" or "test" where the corpus fixes it.
        labels: Labels of the whole recording by column, such as a syndrome.
    """

    path: Path
    name: str
    patient: str
    events: tuple[Event, ...] | None
    line_freq: float | None = None
    split: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Corpus:
    """A folder of recordings, read from its annotation files.

    Attributes:
        root: The folder.
        layout: The name of the reader that understood it.
        entries: Its recordings, sorted by name.
        problems: One sentence for each thing that was corrected, skipped or doubted.
        simulated: Whether the signals are simulated.
        has_patient_ids: False where `patient` only keeps a file's windows together.
        marks: How often each annotation's text occurs, with how it was read. They may name a
            patient, so they never go into a store.
    """

    root: Path
    layout: str
    entries: tuple[Entry, ...]
    problems: tuple[str, ...] = ()
    simulated: bool = False
    has_patient_ids: bool = True
    marks: Mapping[tuple[str, str], int] = field(default_factory=dict)
