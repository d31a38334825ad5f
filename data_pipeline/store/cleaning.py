"""Lists the cache, and deletes from it. All that it holds is made again when it is needed."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from data_pipeline.cache import buckets_folder, cache_folder, stores_folder
from data_pipeline.disk import LOCK, read_json
from data_pipeline.locks import acquire_if_free, is_read, lock_at
from data_pipeline.store.table import SETTINGS, TABLE

_BUILT = {"compiled": "compiled programs", "kernels": "builds of the CPU kernels"}


class Item(NamedTuple):
    """Something in the cache, with its bytes and the time of its last use."""

    about: str
    size: int
    used: float


def cached_items() -> list[Item]:
    items = [Item(_about(f), _size(f), f.stat().st_mtime) for f in _data_folders()]
    for name, about in _BUILT.items():
        if built := [status for _, status in _files(cache_folder() / name)]:
            size = sum(status.st_size for status in built)
            items.append(Item(f"{len(built):,} {about}", size, max(map(_last_use, built))))
    return [item for item in items if item.size]


def clean(unused_since: float) -> int:
    """Deletes what no job has used since then or is using now. Returns the bytes freed."""
    freed = sum(_empty(f) for f in _data_folders() if f.stat().st_mtime <= unused_since)
    for name in _BUILT:
        for file, status in _files(cache_folder() / name):
            if _last_use(status) <= unused_since:
                file.unlink(missing_ok=True)
                freed += status.st_size
    return freed


def _data_folders() -> list[Path]:
    folders = [*stores_folder().glob("*/*"), *buckets_folder().glob("*")]
    return [folder for folder in folders if folder.is_dir()]


def _about(folder: Path) -> str:
    if folder.parent == buckets_folder():
        return f"{folder.name.rpartition('-')[0]}, copied from a bucket"
    about = f"{folder.parent.name.rpartition('-')[0]}, prepared"
    with contextlib.suppress(KeyError, TypeError, ValueError):
        held = read_json(folder / SETTINGS)
        about += (
            f" with {len(held['channels'])} channels at {held['sfreq']:g} Hz, "
            f"{held['low_hz']:g} to {held['high_hz']:g} Hz"
        )
    return about


def _empty(folder: Path) -> int:
    """The folder and its lock stay, since a writer may be waiting for that lock."""
    used, size = folder.stat().st_mtime, _size(folder)
    if not size or not acquire_if_free(lock := lock_at(folder / LOCK)):
        return 0
    try:
        stores = [folder, *folder.glob("files/*")]
        if any(is_read(store / SETTINGS, used) for store in stores if store.is_dir()):
            return 0
        # In this order, a kill leaves an unfinished store, which the next job completes.
        order = {TABLE: 0, SETTINGS: 2}
        for path in sorted(folder.iterdir(), key=lambda path: order.get(path.name, 1)):
            if path.is_dir():
                shutil.rmtree(path)
            elif not path.name.startswith(LOCK):
                path.unlink()
        return size
    finally:
        lock.release()
        os.utime(folder, (used, used))  # Locking it was no use of it.


def _files(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for parent, _, names in os.walk(folder):
        for file in (Path(parent, name) for name in names):
            with contextlib.suppress(FileNotFoundError):  # A job may have renamed it since.
                yield file, file.lstat()


def _size(folder: Path) -> int:
    return sum(status.st_size for _, status in _files(folder))


def _last_use(status: os.stat_result) -> float:
    return max(status.st_atime, status.st_mtime)
