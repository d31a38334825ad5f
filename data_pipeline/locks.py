"""Locks between processes, also on the Lustre and NFS mounts that have no `flock`."""

import contextlib
import logging
import os
import tempfile
import time
import weakref
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from filelock import BaseFileLock

if _IS_POSIX := os.name == "posix":
    import fcntl

logger = logging.getLogger(__name__)

LEASE_SECONDS = 30.0
"""Without `flock`, how long a holder may stay silent before it counts as dead."""

_LONGEST_READ_SECONDS = 7 * 24 * 3600
_leased_devices: dict[int, bool] = {}


def lock_at(path: Path) -> "BaseFileLock":
    """A lock in an existing folder. It ends with its holder: at once, or when its lease does."""
    import filelock  # It loads asyncio, which readers need not wait for.

    if _needs_leases(path.parent):
        return filelock.SoftFileLease(f"{path}.lease", lease_duration=LEASE_SECONDS)
    return filelock.FileLock(path)


def acquire_if_free(lock: "BaseFileLock", *, outwait: bool = False) -> bool:
    """`outwait` waits for as long as the lease of a killed holder can last."""
    from filelock import Timeout

    try:
        lock.acquire(timeout=1.2 * getattr(lock, "lease_duration", 0) * outwait)
    except Timeout:
        return False
    return True


def mark_as_read(file: Path, reader: object) -> None:
    """Makes `is_read(file)` true in every process, for as long as `reader` lives."""
    if _IS_POSIX:
        with contextlib.suppress(OSError):
            weakref.finalize(reader, os.close, handle := os.open(file, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_SH)


def is_read(file: Path, opened_before: float) -> bool:
    """Where locks cannot tell, a reader is taken to last a week from the time `opened_before`."""
    if _IS_POSIX:
        try:
            with file.open("rb+") as probe:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return False
        except FileNotFoundError:
            return False
        except BlockingIOError:
            return True
        except OSError:
            pass
    return time.time() < opened_before + _LONGEST_READ_SECONDS


def _needs_leases(folder: Path) -> bool:
    if _IS_POSIX and (device := folder.stat().st_dev) not in _leased_devices:
        with tempfile.TemporaryFile(prefix=".", dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:  # ENOSYS, ENOLCK, EOPNOTSUPP or the kernel's own 524.
                logger.info(
                    "%s has no file locks, so a killed job holds its folder for %g s more.",
                    folder,
                    LEASE_SECONDS,
                )
                _leased_devices[device] = True
            else:
                _leased_devices[device] = False
    return _IS_POSIX and _leased_devices[device]
