"""Small reads at random from thousands of files, each of which is opened once."""

import contextlib
import ctypes
import mmap
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from data_pipeline.parallel import overlap_waits

_MOST_MAPPED_BYTES = 2**31
_MOST_MAPS = 4096
_MOST_HANDLES = 2**14
_FIRST_KEPT_HANDLE = 1024  # Those below stay free for the process, since `select` takes no others.
_MAP_FIXED = 0x10
_UNMAPPED = -1

if _IS_POSIX := os.name == "posix":
    import fcntl
    import resource

    _mmap = ctypes.CDLL(None).mmap
    _mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *3 * [ctypes.c_int], ctypes.c_long)
    _mmap.restype = ctypes.c_void_p


class UnreadableError(OSError):
    """The file at `index` is missing, unreadable or cut short."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


class Slices:
    """Maps the first files that are asked for, and keeps the others open. Threads may share it.

    The maps lie side by side in one array, so a whole batch is one copy by NumPy, outside the
    interpreter's lock. They are bounded, since their pages count as the process's memory.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths, self._lock = paths, threading.Lock()
        self._mapped = _address_space()
        self._bytes_used, self._maps_left = 0, _MOST_MAPS
        self._origins = np.full(len(paths), _UNMAPPED)
        self._sizes = np.zeros(len(paths), np.int64)
        self._handles: dict[int, int] = {}
        weakref.finalize(self, _close, self._handles)

    def __reduce__(self) -> tuple[type, tuple[Sequence[str]]]:
        return Slices, (self._paths,)

    def read(self, index: int, start: int, size: int) -> memoryview:
        """Exactly `size` bytes of a file."""
        if start + size <= self._sizes[index]:
            first = self._origins[index] + start
            return self._mapped.data[first : first + size]
        data = np.empty(size, np.uint8)
        self._fill(index, [(start, data)])
        return data.data

    def gather(self, indices: np.ndarray, starts: np.ndarray, size: int) -> np.ndarray:
        """`read` for many files and starts at once, as uint8 `[slice, size]`."""
        is_mapped = starts + size <= self._sizes[indices]
        if is_mapped.any():
            shape = (len(self._mapped) - size + 1, size)
            every_slice = np.ndarray(shape, np.uint8, self._mapped.data, strides=(1, 1))
            # The other rows take the first slice, until they are filled below.
            data = every_slice[(self._origins[indices] + starts) * is_mapped]
        else:
            data = np.empty((len(indices), size), np.uint8)
        by_file = defaultdict(list)
        for row in np.flatnonzero(~is_mapped).tolist():
            by_file[int(indices[row])].append((int(starts[row]), data[row]))
        overlap_waits(lambda index: self._fill(index, by_file[index]), list(by_file))
        return data

    def _fill(self, index: int, targets: Sequence[tuple[int, np.ndarray]]) -> None:
        """Fills each array from its start in the file."""
        path = self._paths[index]
        try:
            if (handle := self._handles.get(index)) is not None:
                count = sum(os.preadv(handle, [target.data], start) for start, target in targets)
            else:
                with open(path, "rb", buffering=0) as file:  # noqa: PTH123 - Path is slower.
                    self._keep(index, file.fileno())
                    count = 0
                    for start, target in targets:
                        file.seek(start)
                        count += file.readinto(target.data)
        except OSError as error:
            raise UnreadableError(index, str(error)) from error
        if count != sum(len(target) for _, target in targets):
            raise UnreadableError(index, f"{path} is cut short")

    def _keep(self, index: int, handle: int) -> None:
        size = os.fstat(handle).st_size
        with self._lock:
            if self._sizes[index] or index in self._handles or self._map(index, handle, size):
                return
            if (kept := _lasting_copy(handle)) is not None:
                self._handles[index] = kept

    def _map(self, index: int, handle: int, size: int) -> bool:
        """Unlike Python's maps, these hold no handle. They end with the address space."""
        if not (self._maps_left and 0 < size <= len(self._mapped) - self._bytes_used):
            return False
        try:  # A fixed map that the file system refuses would leave a hole in the address space.
            mmap.mmap(handle, size, access=mmap.ACCESS_READ).close()
        except OSError:
            return False
        address = self._mapped.ctypes.data + self._bytes_used
        if _mmap(address, size, mmap.PROT_READ, mmap.MAP_SHARED | _MAP_FIXED, handle, 0) != address:
            self._maps_left = 0
            return False
        # In this order, since a size tells other threads that the origin holds.
        self._origins[index], self._sizes[index] = self._bytes_used, size
        self._bytes_used += size + -size % mmap.PAGESIZE
        self._maps_left -= 1
        return True


def _address_space() -> np.ndarray:
    """Room for maps, which takes no memory. It is empty where the system gives none."""
    if _IS_POSIX:
        with contextlib.suppress(OSError):
            space = mmap.mmap(-1, _MOST_MAPPED_BYTES, mmap.MAP_PRIVATE, mmap.PROT_READ)
            return np.frombuffer(space, np.uint8)
    return np.empty(0, np.uint8)


def _lasting_copy(handle: int) -> int | None:
    """Raises the soft limit on open files for it. None if the hard limit leaves no room."""
    if _IS_POSIX:
        with contextlib.suppress(OSError, ValueError):
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            wanted = _MOST_HANDLES if hard == resource.RLIM_INFINITY else min(hard, _MOST_HANDLES)
            if soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return fcntl.fcntl(handle, fcntl.F_DUPFD_CLOEXEC, _FIRST_KEPT_HANDLE)
    return None


def _close(handles: dict[int, int]) -> None:
    for handle in handles.values():
        os.close(handle)
