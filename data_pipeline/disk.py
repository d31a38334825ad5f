"""Writing that survives a kill, a full disk and a second writer."""

import errno
import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from data_pipeline.errors import InputError
from data_pipeline.locks import lock_at

logger = logging.getLogger(__name__)

LOCK = ".lock"


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Holds a folder's lock, and turns a failure to write into one message."""
    from filelock import Timeout  # It loads asyncio, which readers need not wait for.

    if os.path.isfile(folder):  # noqa: PTH113 - `Path.is_file` raises on a name that is too long.
        raise InputError(f"{folder} is a file. Give a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = lock_at(folder / LOCK)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            logger.info("Waiting for another process that is writing to %s.", folder)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise cannot_write(folder, "the disk is full" if full else str(error)) from error


def cannot_write(folder: Path, cause: str) -> InputError:
    """The refusal of a folder that takes no more."""
    return InputError(
        f"Cannot write to {folder}: {cause}. Make room, or choose another folder (JAXSZ_CACHE "
        "moves the cache). What was finished is kept, and the same command goes on from there."
    )


@contextmanager
def replacing(path: Path, *, durable: bool = False, locked: bool = True) -> Iterator[BinaryIO]:
    """Writes a file that appears by rename when it is whole.

    Args:
        durable: Whether it must outlast a power cut.
        locked: Whether the caller holds the folder's lock. If not, each process has its own draft.
    """
    stem = path.name if locked else f".{path.name}.{os.getpid()}"
    partial = path.with_name(f"{stem}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, data: object) -> None:
    """Replaces a file, unless it already says the same."""
    text = json.dumps(data, separators=(",", ":"), sort_keys=True).encode()
    if not (path.is_file() and path.read_bytes() == text):
        with replacing(path) as file:
            file.write(text)


def read_json(path: Path) -> Any:
    """A file's content, or None if it is absent or torn."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
