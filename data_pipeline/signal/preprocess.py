"""From a recording to what a model reads. `prepare` and `detect` both come through here."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from data_pipeline import limits
from data_pipeline.errors import InputError
from data_pipeline.files.labels import plain_label
from data_pipeline.files.signals import Piece, Recording
from data_pipeline.parallel import ordered_map
from data_pipeline.signal.filters import Filter
from data_pipeline.signal.montages import STAND_IN, Terms, derive, fewest_channels, remedy

LARGEST_MICROVOLTS = float(np.finfo(np.float16).max)
_SMALLEST_PEAK_MICROVOLTS = 1.0
_CLIPPED_SHARE = 1e-3  # Writers that fit the range to the signal put a sample or two on its ends.
_SCAN_SAMPLES = 2**18
_HEAP_BYTES = 2**24


@dataclass(frozen=True)
class Preprocessing:
    """Everything that decides a stored sample.

    Attributes:
        channels: Names such as "FP1-F7" or "CZ", in order.
        sfreq: The rate in Hz.
        low_hz: The lower edge of the pass band; 0 for none.
        high_hz: The upper edge; 0 for none.
        notch: Whether to remove 50 Hz, 60 Hz and their harmonics. Always both, so that a lone
            file needs no mains frequency, and no model learns a site from the gap in its spectrum.
    """

    channels: tuple[str, ...]
    sfreq: float
    low_hz: float
    high_hz: float
    notch: bool

    def __post_init__(self) -> None:
        # Equal settings must serialise alike, whether they came from code, TOML or JSON.
        for field, kind in zip(fields(self), (tuple, float, float, float, bool), strict=True):
            object.__setattr__(self, field.name, kind(getattr(self, field.name)))
        if not self.channels:
            raise InputError("The montage has no channel. Name at least one.")
        if not limits.MIN_SFREQ <= self.sfreq <= limits.MAX_SFREQ:
            raise InputError(
                f"sfreq={self.sfreq:g} must be from {limits.MIN_SFREQ:g} to {limits.MAX_SFREQ:g}."
            )
        top = min(self.high_hz or math.inf, self.sfreq / 2)
        if not (self.high_hz >= 0 and (not self.low_hz or limits.MIN_EDGE_HZ <= self.low_hz < top)):
            raise InputError(
                f"low_hz={self.low_hz:g} and high_hz={self.high_hz:g} are no pass band at "
                f"sfreq={self.sfreq:g}. Give edges of {limits.MIN_EDGE_HZ:g} Hz or more, or 0."
            )

    def differences(self, other: "Preprocessing") -> list[str]:
        """Each setting that differs, as "sfreq=128.0, not 256.0"."""
        pairs = ((f.name, getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return [f"{name}={mine}, not {theirs}" for name, mine, theirs in pairs if mine != theirs]


class _Group(NamedTuple):
    """The signals of one rate. Channel `c` is `sum(gains[k, c] * signal[rows[k, c]]) + offsets`."""

    indices: list[int]
    filter: Filter
    rows: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray


def _flat_signals(recording: Recording, indices: Sequence[int]) -> list[int]:
    """Those that never change. Only a signal whose excerpts are flat is read to its end."""
    flat: list[int] = []
    for group in recording.by_rate(indices):
        excerpts = recording.excerpts(group, count=2).reshape(len(group), -1)
        level = {i: x[0] for i, x in zip(group, excerpts, strict=True) if (x == x[0]).all()}
        total = recording.n_samples(group[0])
        for start in range(0, total, _SCAN_SAMPLES):
            if not level:
                break
            values = recording.read(list(level), start, min(start + _SCAN_SAMPLES, total))
            level = {i: x[0] for i, x in zip(level, values, strict=True) if (x == level[i]).all()}
        flat += level
    return flat


class Preprocessor:
    """Derives, filters and resamples one recording, to float16 microvolts `[time, channel]`.

    The work is done in blocks that depend on the recording and the settings alone, so the result
    is the same bit for bit however it is consumed. Each piece is mirrored at its ends.

    Attributes:
        channels: What fills each place; the names asked for, but for the montage "any".
        mask: Bool `[channel]`, false for a channel that is missing or flat and so holds zeros.
        missing: The names of those channels.
        stand_ins: The pairs that took other channels' places, by place.
        lengths: The output samples in each of the recording's pieces.

    Raises:
        InputError: The recording has fewer than `min_channels` (by default half) of the channels.
    """

    def __init__(
        self, recording: Recording, preprocessing: Preprocessing, min_channels: int | None = None
    ) -> None:
        self._recording, self._settings = recording, preprocessing
        self._rate = Fraction(preprocessing.sfreq).limit_denominator(10_000)
        self.lengths = [math.floor(piece.seconds * self._rate) for piece in recording.pieces]
        self._notes = list(recording.problems)
        self._counts: Counter[tuple[str, int]] = Counter()
        self.channels, terms = zip(*self._derive(), strict=True)
        self.mask = np.array([bool(t) for t in terms])
        self.missing = tuple(name for name, t in zip(self.channels, terms, strict=True) if not t)
        places = (channel.removesuffix(STAND_IN) for channel in preprocessing.channels)
        self.stand_ins = {a: b for a, b in zip(places, self.channels, strict=True) if a != b}
        needed = fewest_channels(preprocessing.channels, min_channels)
        if self.mask.sum() < needed:
            advice = remedy(preprocessing.channels, self._labels, self.mask.sum())
            raise InputError(
                f"{recording.source} gives {self.mask.sum()} of the {len(terms)} channels, and "
                f"{needed} are needed. It lacks {', '.join(self.missing)}. Its signals are "
                f"{', '.join(recording.labels[:40])}{', …' * (len(recording.labels) > 40)}. "
                f"{' '.join([*self._notes, advice])}"
            )
        if self.missing:
            self._notes.append(f"Missing, so zero and masked: {', '.join(self.missing)}.")
        used = sorted({index for channel in terms for index, _ in channel})
        self._check_repeats(used)
        self._groups = [self._group(indices, terms) for indices in recording.by_rate(used)]
        self._margin = max(group.filter.margin for group in self._groups)
        seconds = 128 if max(recording.sfreq, preprocessing.sfreq) <= 1024 else 32
        block = 2 ** round(math.log2(max(seconds * preprocessing.sfreq, 8 * self._margin)))
        self._hop = block - 2 * self._margin

    def _derive(self) -> tuple[tuple[str, Terms], ...]:
        """Derives the channels again for as long as they draw on a flat signal."""
        recording = self._recording
        labels, checked, flat = list(recording.usable_labels), set[int](), []
        while True:
            found = derive(self._settings.channels, tuple(labels))
            fresh = sorted({index for _, terms in found for index, _ in terms} - checked)
            checked.update(fresh)
            dead = _flat_signals(recording, [i for i in fresh if not recording.is_reference(i)])
            if not dead:
                break
            for index in dead:
                flat.append(recording.labels[index])
                labels[index] = ""
        if flat:
            self._notes.append(f"Flat throughout, so not used: {', '.join(flat)}.")
        self._labels = tuple(labels)
        return found

    def _check_repeats(self, used: Sequence[int]) -> None:
        """A repeated label matters only where the signals under it differ."""
        recording = self._recording
        names = [plain_label(label) for label in recording.usable_labels]
        for index in used:
            twins = [i for i, name in enumerate(names) if name == names[index] and i != index]
            if twins and not all(
                np.array_equal(recording.excerpts([index], 2), recording.excerpts([twin], 2))
                for twin in twins
            ):
                self._notes.append(
                    f"Different signals are labelled {recording.labels[index]}; "
                    f"signal {index + 1} was used."
                )

    def _group(self, indices: list[int], terms: Sequence[Terms]) -> _Group:
        signals, settings = self._recording.signals, self._settings
        mine = [[term for term in channel if term[0] in indices] for channel in terms if channel]
        rows = np.zeros((max(map(len, mine)), len(mine)), int)
        gains, offsets = np.zeros(rows.shape, np.float32), np.zeros(len(mine))
        for c, channel in enumerate(mine):
            for k, (index, sign) in enumerate(channel):
                rows[k, c], gains[k, c] = indices.index(index), sign * signals[index].gain
                offsets[c] += sign * signals[index].offset
        rate = signals[indices[0]].rate
        design = Filter(rate, self._rate, settings.low_hz, settings.high_hz, settings.notch)
        return _Group(indices, design, rows, gains, offsets)

    def blocks(self, piece: int, workers: int = 1) -> Iterator[np.ndarray]:
        """One piece's signal, in consecutive blocks."""
        # Once glibc has seen so large an array freed, it keeps the memory of smaller ones. It would
        # otherwise hand each block's back to the system, and page faults would double the time.
        np.empty(_HEAP_BYTES, np.uint8)
        length, source = self.lengths[piece], self._recording.pieces[piece]
        starts = range(0, length, self._hop)
        for block, counts in ordered_map(
            lambda start: self._block(source, start, min(self._hop, length - start)),
            starts,
            min(workers, len(starts)),
        ):
            self._counts.update(counts)
            yield block

    def excerpt(self, piece: int, start: int, length: int) -> np.ndarray:
        """Up to `length` samples of one piece, which equal those of `blocks` within rounding."""
        length = min(length, self.lengths[piece] - start)
        if start < 0 or length < 1:
            raise IndexError(f"Piece {piece} has no samples from {start} on.")
        return self._block(self._recording.pieces[piece], start, length)[0]

    def _block(self, piece: Piece, start: int, length: int) -> tuple[np.ndarray, Counter]:
        counts: Counter[tuple[str, int]] = Counter()
        first, *others = (self._filtered(g, piece, start, length, counts) for g in self._groups)
        signal = sum(others, first)
        peak = max(signal.max(), -signal.min())
        counts["loud" if peak >= _SMALLEST_PEAK_MICROVOLTS else "quiet", 0] += 1
        if peak > LARGEST_MICROVOLTS:
            counts["overflow", 0] += int((np.abs(signal) > LARGEST_MICROVOLTS).sum())
            signal = signal.clip(-LARGEST_MICROVOLTS, LARGEST_MICROVOLTS)
        block = np.zeros((length, len(self.mask)), np.float16)
        block.T[self.mask] = signal.astype(np.float16)
        return block, counts

    def _filtered(
        self, group: _Group, piece: Piece, start: int, length: int, counts: Counter
    ) -> np.ndarray:
        rate = group.filter.rate_in
        n_in, n_out = group.filter.lengths(length + 2 * self._margin)
        first, late = divmod((start - self._margin) * rate / self._rate, 1)
        origin = round(piece.start * rate)
        size = round((piece.start + piece.seconds) * rate) - origin
        low, high = max(first, 0), min(first + n_in, size)
        values = self._recording.read(group.indices, origin + low, origin + high)
        self._count_faults(group.indices, values, counts)
        if high - low < n_in:
            values = np.pad(values, ((0, 0), (low - first, first + n_in - high)), "reflect")
        derived = np.multiply(values[group.rows[0]], group.gains[0, :, None], dtype=np.float32)
        for rows, gains in zip(group.rows[1:], group.gains[1:], strict=True):
            derived += np.multiply(values[rows], gains[:, None], dtype=np.float32)
        filtered = group.filter.apply(derived, group.offsets, n_out, float(late))
        return filtered[:, self._margin :][:, :length]

    def _count_faults(self, indices: list[int], values: np.ndarray, counts: Counter) -> None:
        ranges = zip(values.min(axis=1).tolist(), values.max(axis=1).tolist(), strict=True)
        for index, row, (low, high) in zip(indices, values, ranges, strict=True):
            counts["read", index] += len(row)
            if low == high and not self._recording.is_reference(index):
                counts["flat", index] += len(row)
            for rail in self._recording.signals[index].rails:
                if rail in (low, high):
                    counts["clipped", index] += int(np.count_nonzero(row == int(rail)))

    @property
    def problems(self) -> tuple[str, ...]:
        """What is wrong with the recording. Clipping is known for the blocks made so far."""
        notes, counts = list(self._notes), self._counts
        for fault, title in (("clipped", "Clipped"), ("flat", "Flat for a time")):
            named = [
                f"{label} ({counts[fault, i] / counts['read', i]:.1%})"
                for i, label in enumerate(self._recording.labels)
                if counts[fault, i] > max(_CLIPPED_SHARE * counts["read", i], 8)
            ]
            if named:
                notes.append(f"{title}: {', '.join(named)}.")
        if overflow := counts["overflow", 0]:
            notes.append(
                f"{overflow} samples were beyond ±{LARGEST_MICROVOLTS:g} µV and were cut to it. "
                "Check the file's unit, and remove any offset with data.low_hz."
            )
        if counts["quiet", 0] and not counts["loud", 0]:
            notes.append(f"The EEG stays under {_SMALLEST_PEAK_MICROVOLTS:g} µV. Check its unit.")
        return tuple(notes)
