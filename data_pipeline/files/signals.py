"""What every file reader gives: calibrated signals, in unbroken pieces."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np

from data_pipeline import limits
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.files.labels import CONTACT, contacts_among, eeg_signals, electrode_in, lead_of
from data_pipeline.files.seams import Piece, cut

_CONTACT_KINDS = ("ecog", "seeg", "dbs", "ieeg")
_EEG_KINDS = ("", "eeg", "ref", *_CONTACT_KINDS)


@dataclass(frozen=True)
class Signal:
    """One signal of a file. A stored value times `gain`, plus `offset`, is in microvolts.

    Attributes:
        gain: Zero for a signal that holds nothing, or cannot be calibrated.
        rails: The stored values at which the amplifier clips, where the file says.
        kind: The type that the file or a sidecar states, in lower case as in BIDS.
        reference: What it is measured against, in the words of the file or a sidecar.
        bad: Whether it is marked as unusable.
    """

    label: str
    rate: Fraction
    gain: float = 1.0
    offset: float = 0.0
    rails: tuple[float, ...] = ()
    kind: str = ""
    reference: str = ""
    bad: bool = False

    @property
    def is_readable(self) -> bool:
        return bool(self.gain) and limits.MIN_SFREQ <= self.rate <= limits.MAX_SFREQ


class Recording(ABC):
    """An opened recording. It holds no file handle, and threads may read it side by side.

    Attributes:
        name: The file's name.
        source: How messages refer to it.
        files: Those that hold its samples.
        headers: Those that may hold its header and marks, whether or not they exist.
        stretches: The file's own runs of samples, which `pieces` cuts further.
        stated_seams: Marks of pauses that `annotations` does not hold.
        holds_marks: Whether it has a place for annotations, so that their lack says something.
        start: The time of the first sample, or None where the file has no valid one.
        problems: What was corrected or doubted, in sentences that do not name the file.
    """

    name: str
    source: str
    signals: tuple[Signal, ...]
    stretches: tuple[Piece, ...]
    files: tuple[Path, ...] = ()
    headers: tuple[Path, ...] = ()
    stated_seams: tuple[Event, ...] = ()
    holds_marks: bool = True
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
    def pieces(self) -> tuple[Piece, ...]:
        """The unbroken stretches of signal. Finding them reads the annotations."""
        rate = Fraction(self.sfreq).limit_denominator(10_000)
        pieces = cut(self.stretches, (*self.annotations(), *self.stated_seams), rate)
        if not 0 < len(pieces) <= limits.MAX_PIECES:
            raise InputError(
                f"{self.source} has {len(pieces)} pieces between its pauses, not 1 to "
                f"{limits.MAX_PIECES}. Check its marks of skips and boundaries."
            )
        if (lost := self.seconds - sum(piece.seconds for piece in pieces)) > len(pieces) / rate:
            self.problems += (f"Marked as not recorded, so left out: {float(lost):g} s.",)
        return pieces

    @cached_property
    def usable_labels(self) -> tuple[str, ...]:
        """`labels` with all that is stated of them, which is what channels are derived from.

        A signal that is bad or no EEG is blank, a contact begins with `CONTACT`, and an electrode
        is paired with a stated reference that the file has no signal of.
        """
        labels = [
            s.label if s.is_readable and s.kind in _EEG_KINDS and not s.bad else ""
            for s in self.signals
        ]
        by_name = contacts_among(self.labels)
        for i, signal in enumerate(self.signals):
            if labels[i] and (signal.kind in _CONTACT_KINDS or i in by_name):
                labels[i] = CONTACT + labels[i]
        leads = {i: lead for i, label in enumerate(labels) if (lead := lead_of(label))}
        stated = {i: electrode_in(self.signals[i].reference) for i in leads}
        recorded = {lead.electrode for lead in leads.values() if lead.reference == "REF"}
        if len(shared := set(stated.values())) > 1 or not shared <= recorded:
            for i, (electrode, reference) in leads.items():
                if reference == "REF" and stated[i] not in ("", electrode):
                    labels[i] = f"{electrode}-{stated[i]}"
        return tuple(labels)

    def is_reference(self, index: int) -> bool:
        """Whether a signal is the stated reference, which is flat without being dead."""
        lead = lead_of(self.usable_labels[index])
        return lead is not None and lead.electrode == electrode_in(self.signals[index].reference)

    @cached_property
    def sfreq(self) -> float:
        """The rate of most EEG channels."""
        indices = eeg_signals(self.usable_labels) or eeg_signals(self.labels)
        counts = Counter(self.signals[i].rate for i in indices or range(len(self.signals)))
        return float(max(counts, key=lambda rate: (counts[rate], rate)))

    def settle(self) -> None:
        """Takes in what was stated of the signals since the header was read."""
        for name in ("usable_labels", "sfreq"):
            vars(self).pop(name, None)
        if bad := [s.label for s in self.signals if s.bad and s.kind in _EEG_KINDS]:
            self.problems += (f"Marked as bad, so not used: {', '.join(bad)}.",)
        if named := [s for s in self.signals if s.kind not in _EEG_KINDS and lead_of(s.label)]:
            kinds = ", ".join(f"{s.label} ({s.kind.upper()})" for s in named)
            self.problems += (f"Stated to be no EEG, so not used: {kinds}.",)

    @property
    def seconds(self) -> Fraction:
        """How much signal the file holds."""
        return self.stretches[-1].start + self.stretches[-1].seconds

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the end, gaps included."""
        return self.stretches[-1].onset + float(self.stretches[-1].seconds)

    def n_samples(self, index: int) -> int:
        """The length of one signal."""
        return round(self.seconds * self.signals[index].rate)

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
        readable = [i for i, s in enumerate(self.signals) if s.label and s.is_readable]
        for group in self.by_rate(readable):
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
