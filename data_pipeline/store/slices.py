"""Small reads at random from thousands of files."""

import mmap
import os
from collections.abc import Sequence

_MOST_MAPPED_BYTES = 2**31
_MOST_MAPS = 1024


def _spare_handles() -> int:
    """A map holds a file handle, and a process may have several datasets open."""
    allowed = os.sysconf("SC_OPEN_MAX") if hasattr(os, "sysconf") else -1
    return min(allowed // 8, _MOST_MAPS) if allowed > 0 else _MOST_MAPS


class Slices:
    """Maps the first files that are asked for, and reads from the others. Threads may share it.

    A map is the faster while it is kept and its pages are in memory. In a large store neither
    holds, and a plain read lets other threads run while it waits for the disk.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self._maps: dict[int, memoryview] = {}
        self._handles_left, self._bytes_left = _spare_handles(), _MOST_MAPPED_BYTES

    def read(self, index: int, start: int, size: int) -> memoryview:
        """Exactly `size` bytes of a file. Raises `OSError` if it does not have them."""
        mapped = self._maps.get(index)
        data = mapped[start : start + size] if mapped else self._from_file(index, start, size)
        if len(data) != size:
            raise OSError(f"{self._paths[index]} is cut short")
        return data

    def _from_file(self, index: int, start: int, size: int) -> memoryview:
        with open(self._paths[index], "rb", buffering=0) as file:  # noqa: PTH123 - Path is slower.
            if self._handles_left > 0 and 0 < file.seek(0, os.SEEK_END) <= self._bytes_left:
                mapped = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
                self._maps[index] = mapped
                self._handles_left -= 1
                self._bytes_left -= len(mapped)
                return mapped[start : start + size]
            file.seek(start)
            return memoryview(file.read(size))
