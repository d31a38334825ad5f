"""What every file reader gives: calibrated signals, in unbroken pieces."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from functools import cached_property

import numpy as np

from data_pipeline import limits
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.labels import eeg_signals


@dataclass(frozen=True)
class Signal:
    """One signal of a file. A stored value times `gain`, plus `offset`, is in microvolts.

    Attributes:
        gain: Zero for a signal that holds nothing, or cannot be calibrated.
        rails: The stored values at which the amplifier clips, where the file says.
    """

    label: str
    rate: Fraction
    gain: float = 1.0
    offset: float = 0.0
    rails: tuple[float, ...] = ()


@dataclass(frozen=True)
class Piece:
    """A stretch without a gap, in seconds.

    Attributes:
        onset: When it begins, gaps included.
        start: How much signal the file holds before it.
    """

    onset: float
    start: Fraction
    seconds: Fraction


class Recording(ABC):
    """An opened recording. It holds no file handle, and threads may read it side by side.

    Attributes:
        name: The file's name.
        source: How messages refer to it.
        start: The time of the first sample, or None where the file has no valid one.
        problems: What was corrected or doubted, in sentences that do not name the file.
    """

    name: str
    source: str
    signals: tuple[Signal, ...]
    pieces: tuple[Piece, ...]
    start: datetime | None = None
    problems: tuple[str, ...] = ()

    @abstractmethod
    def read(self, indices: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Stored values `[signal, sample]` of signals with one rate. Gaps take no samples."""

    def annotations(self) -> list[Event]:
        """Every annotation in the file, sorted, with its text as the label."""
        return []

    @property
    def labels(self) -> tuple[str, ...]:
        """The signals' labels as written."""
        return tuple(signal.label for signal in self.signals)

    @cached_property
    def usable_labels(self) -> tuple[str, ...]:
        """`labels`, with a blank for each signal that cannot be EEG by its header."""
        return tuple(
            s.label if s.gain and limits.MIN_SFREQ <= s.rate <= limits.MAX_SFREQ else ""
            for s in self.signals
        )

    @cached_property
    def sfreq(self) -> float:
        """The rate of most EEG channels."""
        indices = eeg_signals(self.usable_labels) or eeg_signals(self.labels)
        counts = Counter(self.signals[i].rate for i in indices or range(len(self.signals)))
        return float(max(counts, key=lambda rate: (counts[rate], rate)))

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the end, gaps included."""
        return self.pieces[-1].onset + float(self.pieces[-1].seconds)

    def n_samples(self, index: int) -> int:
        """The length of one signal."""
        return round((self.pieces[-1].start + self.pieces[-1].seconds) * self.signals[index].rate)

    def by_rate(self, indices: Sequence[int]) -> list[list[int]]:
        """Groups signals so that each group can be read at once."""
        groups: dict[Fraction, list[int]] = {}
        for index in indices:
            groups.setdefault(self.signals[index].rate, []).append(index)
        return list(groups.values())

    def excerpts(self, indices: Sequence[int], count: int = 5) -> np.ndarray:
        """Stored values `[signal, excerpt, sample]` from places spread over the recording."""
        total = self.n_samples(indices[0])
        length = min(total, 512)
        starts = [(total - length) * k // (count - 1) for k in range(count)]
        return np.stack([self.read(indices, start, start + length) for start in starts], axis=1)

    def fingerprint(self) -> str:
        """A digest of the length and of excerpts, which outlasts a move or a header's edit."""
        digest = hashlib.sha256()
        for group in self.by_rate([i for i, label in enumerate(self.usable_labels) if label]):
            digest.update(str(self.n_samples(group[0])).encode())
            digest.update(self.excerpts(group).astype("<f4").tobytes())
        return digest.hexdigest()[:32]

    def check_limits(self) -> None:
        """Refuses a recording that is too wide, too fast, too slow or too long."""
        if len(self.signals) > limits.MAX_SIGNALS:
            fault = f"has {len(self.signals)} signals, and the limit is {limits.MAX_SIGNALS}"
        elif not limits.MIN_SFREQ <= self.sfreq <= limits.MAX_SFREQ:
            fault = (
                f"is sampled at {self.sfreq:g} Hz, outside the limits of "
                f"{limits.MIN_SFREQ:g} to {limits.MAX_SFREQ:g} Hz"
            )
        elif self.duration > limits.MAX_SECONDS:
            fault = (
                f"lasts {self.duration / 86400:.4g} days, "
                f"and the limit is {limits.MAX_SECONDS / 86400:g}"
            )
        else:
            return
        raise InputError(
            f"{self.source} {fault}. If that is no damage, export it within the limit."
        )
