"""Neighbouring windows joined into strips, for a model that has an output for each step."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from data_pipeline.signal.windows import Windows

_EDGE_REPEATS = 3


@dataclass(frozen=True)
class Strips:
    """Every window lies in exactly one strip.

    Attributes:
        windows: The strips, each as its first step's window with more context after it.
        rows: Int64 `[strip, step]`: the window at each step, or -1 where there is none.
    """

    windows: Windows
    rows: np.ndarray

    @classmethod
    def of(cls, windows: Windows, hop: int, steps: int) -> "Strips":
        """Strips of `steps` steps, which are `hop` samples apart."""
        step = windows.start // hop % steps
        span = int(windows.start.max(initial=0)) + 1
        firsts = windows.piece.astype(np.int64) * span + windows.start - step * hop
        firsts, strip = np.unique(firsts, return_inverse=True)
        rows = np.full((len(firsts), steps), -1)
        rows[strip, step] = np.arange(len(windows))
        after = (windows.grid.after + (steps - 1) * hop) / windows.source.sfreq
        longer = dataclasses.replace(windows.windowing, after=after)
        return cls(Windows.at(windows.source, longer, *np.divmod(firsts, span)), rows)

    def labels(self, of_windows: np.ndarray) -> np.ndarray:
        """`[strip, step]`, with -1 for a step without a window."""
        return np.where(self.rows < 0, -1, of_windows[self.rows])

    @property
    def places(self) -> np.ndarray:
        """Each window's place among all steps of all strips."""
        rows = self.rows.ravel()
        return np.flatnonzero(rows >= 0)[np.argsort(rows[rows >= 0])]


def favoured(labels: np.ndarray, patients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Strips to draw from, some several times, and the kind of each, for `BatchPlan`.

    A strip's kind is its highest class. Class 0 makes two kinds: that of patients who have no
    other, and the hard negatives of those who do, whom only the seizure tells from themselves.
    A strip in which the class changes, as at an onset or an end, counts three times. Within a
    kind, a patient with four times the strips is drawn twice as often, not four times.

    Args:
        labels: `[strip, step]`, with -1 for none.
        patients: Each strip's patient, as a number.
    """
    highest = labels.max(1)
    ill = np.isin(patients, patients[highest > 0])
    kinds = np.where(highest < 0, -1, highest + ill)
    changes = ((labels >= 0) & (labels < highest[:, None])).any(1)
    repeats = np.zeros(len(labels))
    for kind in np.unique(kinds[kinds >= 0]):
        _, patient, counts = np.unique(
            patients[kinds == kind], return_inverse=True, return_counts=True
        )
        repeats[kinds == kind] = np.sqrt(counts.max() / counts[patient])
    copies = np.rint(repeats * np.where(changes, _EDGE_REPEATS, 1)).astype(int)
    return np.repeat(np.arange(len(labels)), copies), np.repeat(kinds, copies)
