"""Windows as an index into stored signals, so that their length and overlap cost no rewrite."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from data_pipeline.errors import InputError


class Grid(NamedTuple):
    """A `Windowing` in samples."""

    length: int
    stride: int
    before: int
    after: int

    @property
    def n_times(self) -> int:
        return self.before + self.length + self.after

    def windows_in(self, samples: ArrayLike) -> np.ndarray:
        """How many windows fit into pieces of these lengths."""
        return np.maximum((np.asarray(samples) - self.length) // self.stride + 1, 0)


@dataclass(frozen=True)
class Windowing:
    """How windows are cut, in seconds. Each is rounded to whole samples.

    Attributes:
        seconds: The length of the labelled window.
        stride: From one window to the next.
        before: Context before the window, mirrored where a piece begins.
        after: Context after it.
    """

    seconds: float
    stride: float
    before: float = 0.0
    after: float = 0.0

    def grid(self, sfreq: float) -> Grid:
        """The same in samples."""
        values = dataclasses.astuple(self)
        if all(0 <= value < 1e7 for value in values):
            grid = Grid(*(round(value * sfreq) for value in values))
            if grid.length and grid.stride:
                return grid
        raise InputError(
            f"{self} cannot be cut at {sfreq:g} Hz. Give a length and a stride of one sample or "
            "more, and no negative context."
        )


class Pieces(NamedTuple):
    """The unbroken stretches of all recordings, in order: one array element each.

    Attributes:
        onset: Seconds from the start of the recording.
        start: Samples from the start of the recording's stored signal.
    """

    recording: np.ndarray
    onset: np.ndarray
    start: np.ndarray
    length: np.ndarray


class Source(Protocol):
    """What holds the samples of windows."""

    @property
    def pieces(self) -> Pieces: ...

    @property
    def sfreq(self) -> float: ...

    def read(self, piece: np.ndarray, start: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
        """The signals and masks of the windows that begin `start` samples into their pieces."""


def mirrored(first: int, stop: int, length: int) -> np.ndarray:
    """The indices from `first` to `stop`, folded back into a signal of `length` samples."""
    period = max(2 * length - 2, 1)
    index = np.arange(first, stop) % period
    return np.minimum(index, period - index)


def shortfall(lengths: ArrayLike, grid: Grid, sfreq: float) -> str | None:
    """A sentence on the pieces of one recording that are too short for a window, if any are."""
    lengths = np.asarray(lengths)
    short = lengths[lengths < grid.length]
    if not len(short):
        return None
    what = "It is" if len(lengths) == 1 else f"{len(short)} of its {len(lengths)} pieces are"
    return (
        f"{what} shorter than a window of {grid.length / sfreq:g} s, "
        f"so {short.sum() / sfreq:g} s give no window."
    )


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of a dataset, sorted by recording and onset as it gives them.

    Attributes:
        recording: Int32 `[N]`, into the dataset's recordings.
        onset: Float64 `[N]`, seconds from the start of the recording to the labelled window.
        piece: Int32 `[N]`, into the source's pieces.
        start: Int64 `[N]`, samples from the start of the piece to the labelled window.
    """

    source: Source
    windowing: Windowing
    recording: np.ndarray
    onset: np.ndarray
    piece: np.ndarray
    start: np.ndarray

    @classmethod
    def at(
        cls, source: Source, windowing: Windowing, piece: np.ndarray, start: np.ndarray
    ) -> "Windows":
        """The windows that begin `start` samples into their pieces."""
        onset = source.pieces.onset[piece] + start / source.sfreq
        recording = source.pieces.recording[piece].astype(np.int32)
        return cls(source, windowing, recording, onset, piece.astype(np.int32), start)

    @classmethod
    def regular(cls, source: Source, windowing: Windowing) -> "Windows":
        """One window every stride, from the start of each piece."""
        grid = windowing.grid(source.sfreq)
        counts = grid.windows_in(source.pieces.length)
        piece = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece]
        return cls.at(source, windowing, piece, rank * grid.stride)

    def __len__(self) -> int:
        return len(self.onset)

    @cached_property
    def grid(self) -> Grid:
        return self.windowing.grid(self.source.sfreq)

    @property
    def n_times(self) -> int:
        """Samples in one input, context included."""
        return self.grid.n_times

    @property
    def seconds(self) -> float:
        """The length of the labelled window, after rounding to samples."""
        return self.grid.length / self.source.sfreq

    def select(self, rows: np.ndarray | slice) -> "Windows":
        """The windows at `rows`: indices, a boolean mask or a slice."""
        columns = (self.recording, self.onset, self.piece, self.start)
        return Windows(self.source, self.windowing, *(column[rows] for column in columns))

    def gather(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Float16 microvolts `[B, n_times, C]`, and bool `[B, C]`: false for a missing channel."""
        eeg, mask = self.source.read(self.piece[rows], self.start[rows], self.grid)
        return eeg, mask
