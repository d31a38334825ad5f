"""Windows of one recording of any length, in bounded memory and without a store."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from data_pipeline.files.signals import Recording
from data_pipeline.parallel import core_count
from data_pipeline.signal.montages import left_out
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from data_pipeline.signal.windows import Windowing, mirrored, shortfall

_MOST_WORKERS = 8  # Each holds a few blocks, and more would only wait for the model.


class Strip(NamedTuple):
    """Consecutive windows: `signal[starts[i] : starts[i] + n_times]` has the onset `onsets[i]`.

    Attributes:
        signal: Float16 microvolts `[time, channel]`, bit for bit what a store would hold.
        starts: Int64 `[n]`, evenly spaced from 0.
        onsets: Float64 `[n]`, seconds from the start of the recording.
    """

    signal: np.ndarray
    starts: np.ndarray
    onsets: np.ndarray


class WindowStream:
    """Iterates over a recording's strips.

    Attributes:
        channels: What fills each place; the names asked for, but for the montage "any".
        mask: Bool `[channel]`, false for a missing channel, which holds zeros.
        missing: The names of those channels.
        n_windows: How many windows all strips hold.
    """

    def __init__(
        self,
        recording: Recording,
        preprocessing: Preprocessing,
        windowing: Windowing,
        *,
        chunk_seconds: float = 600,
        min_channels: int | None = None,
    ) -> None:
        self._pieces, self._sfreq = recording.pieces, preprocessing.sfreq
        self._grid = windowing.grid(self._sfreq)
        self._per_strip = max(round(chunk_seconds * self._sfreq) // self._grid.stride, 1)
        self._source = source = Preprocessor(recording, preprocessing, min_channels)
        self.channels, self.mask, self.missing = source.channels, source.mask, source.missing
        self._dropped = left_out(preprocessing.channels, recording.usable_labels)
        self.n_windows = int(self._grid.windows_in(source.lengths).sum())

    @property
    def problems(self) -> tuple[str, ...]:
        """Sentences that do not name the file. Clipping is known only after the last strip."""
        short = shortfall(self._source.lengths, self._grid, self._sfreq)
        return (*self._source.problems, *self._dropped, *([short] if short else []))

    def __iter__(self) -> Iterator[Strip]:
        for piece in range(len(self._pieces)):
            yield from self._strips(piece)

    def _strips(self, piece: int) -> Iterator[Strip]:
        grid, length = self._grid, self._source.lengths[piece]
        blocks = self._source.blocks(piece, min(core_count(), _MOST_WORKERS))
        held, held_from = np.empty((0, len(self.mask)), np.float16), 0
        count = int(grid.windows_in(length))
        for rank in range(0, count, self._per_strip):
            starts = np.arange(rank, min(rank + self._per_strip, count)) * grid.stride
            first, stop = starts[0] - grid.before, starts[-1] + grid.length + grid.after
            # Mirrored context reaches no further than one input's length past these.
            parts, held_to = [held], held_from + len(held)
            while held_to < min(stop + grid.n_times, length):
                parts.append(next(blocks))
                held_to += len(parts[-1])
            spent = max(first - grid.n_times - held_from, 0)
            held = (np.concatenate(parts) if len(parts) > 1 else held)[spent:]
            held_from += spent
            if first >= 0 and stop <= length:
                signal = held[first - held_from : stop - held_from]
            else:
                signal = held.take(mirrored(first, stop, length) - held_from, axis=0)
            onsets = self._pieces[piece].onset + starts / self._sfreq
            yield Strip(signal, starts - starts[0], onsets)


stream_windows = WindowStream
