"""Reads a dataset that `tfds.export_dataset` wrote, by random access and without TensorFlow.

A batch is then the same function of seed, step and host as from a store, and a host touches the
bytes of its own windows alone.
"""

from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from data_pipeline.disk import read_json
from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Grid
from data_pipeline.store.slices import Slices
from data_pipeline.store.table import Table

TABLE = "recordings.json"
"""A store's table, with the windows' `grid` and the bytes in each of the `files`."""

PLACES = "places.npy"
"""Int64 `[window, 2]`: the file, counted in `files`, and the byte at which the signal begins."""

REMAINDER = "remainder.f16"
"""The samples that lie in no window, in order. With them, any other windows can be cut."""


def find_export(path: Path) -> Path | None:
    """The exported dataset at `path`, if there is one."""
    if (path / TABLE).is_file() and (path / PLACES).is_file():
        return path
    if (path / REMAINDER).is_file() or (path / "dataset_info.json").is_file():
        raise InputError(
            f"{path} is a TFDS dataset without {TABLE} and {PLACES}: unfinished, copied in part, "
            "or not made by jaxsz. Make it with `jaxsz export STORE OUT`, and copy every file."
        )
    return None


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"{folder} is damaged: {error}. Copy or export it again.")


class ExportReader:
    """Pieces a recording's samples together from its windows and the remainder."""

    def __init__(self, folder: Path) -> None:
        data = read_json(folder / TABLE)
        self.table = Table.from_json(data, folder / TABLE)
        self._folder, self._row_bytes = folder, self.table.row_bytes
        lengths = [[length for _, length in r.pieces] for r in self.table.recordings]
        self._starts = [[0, *accumulate(each)] for each in lengths]
        self._first_piece = [0, *accumulate(map(len, lengths))]
        samples = np.concatenate(lengths)
        try:
            self._grid = grid = Grid(**data["grid"])
            if min(grid) < 0 or not (grid.length and grid.stride):
                raise ValueError(f"{grid} makes no windows")
            counts = grid.windows_in(samples)
            self._places = np.asarray(np.load(folder / PLACES, mmap_mode="r"))
            if self._places.shape != (counts.sum(), 2):
                raise ValueError(f"{PLACES} does not list its windows")
            for name, size in data["files"]:
                if Path(name).name != name or (folder / name).stat().st_size != size:
                    raise ValueError(f"{name} has changed")
        except (OSError, EOFError, KeyError, TypeError, ValueError) as error:
            raise _damaged(folder, error) from error
        spare = samples - np.where(counts, self._covered(counts), 0)
        self._counts = counts.tolist()
        self._first_window = (np.cumsum(counts) - counts).tolist()
        self._first_spare = (np.cumsum(spare) - spare).tolist()
        self._files = Slices([str(folder.resolve() / name) for name, _ in data["files"]])

    def _covered(self, count: int | np.ndarray) -> int | np.ndarray:
        """The samples in a piece's first `count` windows, for a count of one or more."""
        return (count - 1) * min(self._grid.stride, self._grid.length) + self._grid.length

    def read(self, recording: int, first: int, stop: int) -> memoryview:
        parts = []
        while first < stop:
            parts.append(self._run(recording, first, stop))
            first += len(parts[-1]) // self._row_bytes
        return parts[0] if len(parts) == 1 else memoryview(b"".join(parts))

    def _run(self, recording: int, first: int, stop: int) -> memoryview:
        """As many of the samples as lie side by side in one file."""
        grid, starts = self._grid, self._starts[recording]
        number = bisect_right(starts, first) - 1
        piece, at = self._first_piece[recording] + number, first - starts[number]
        count = self._counts[piece]
        rank = min(at // grid.stride, count - 1)
        within = at - rank * grid.stride
        if count and within < grid.length:
            file, byte = self._places[self._first_window[piece] + rank].tolist()
            row, room = grid.before + within, grid.length - within
        else:
            file, byte = 0, 0
            row = self._first_spare[piece] + at - int(self._covered(rank + 1) if count else 0)
            room = grid.stride - within if rank + 1 < count else starts[number + 1] - first
        byte += row * self._row_bytes
        size = min(room, stop - first) * self._row_bytes
        try:
            return self._files.read(file, byte, size)
        except (IndexError, OSError) as error:
            raise _damaged(self._folder, error) from error
