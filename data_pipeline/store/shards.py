"""Writes the shards of a store, each with a note that lets an interrupted job go on."""

import logging
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from data_pipeline.corpus import Entry
from data_pipeline.disk import cannot_write, read_json, replacing, write_json
from data_pipeline.errors import InputError
from data_pipeline.files.recording import open_recording
from data_pipeline.locks import is_read
from data_pipeline.parallel import core_count, ordered_map
from data_pipeline.signal.preprocess import Preprocessing, Preprocessor
from data_pipeline.store.survey import Survey, origin_of, reading
from data_pipeline.store.table import SAMPLE, SETTINGS, SHARDS, TABLE, shard_sizes

logger = logging.getLogger(__name__)

Facts = dict[str, Any]
"""What the table needs to know of a shard."""

Outcome = Facts | str
"""A shard's facts, or why there is no shard."""

_JOURNAL = "all.json"  # The notes of a finished store, in one file and not thousands.


def _write_shard(
    entry: Entry,
    found: Survey,
    shard: Path,
    preprocessing: Preprocessing,
    min_channels: int,
    workers: int,
    progress: tqdm,
    stop: threading.Event,
) -> Facts:
    """Raises `InputError` for a fault of the source, and `OSError` for one of the store."""
    with reading(entry):
        recording = open_recording(entry.path)
        source = Preprocessor(recording, preprocessing, min_channels)
        if not any(source.lengths):
            raise InputError(f"{entry.path} is shorter than one sample.")
        onsets = [piece.onset for piece in recording.pieces]
        facts = {
            "duration": recording.duration,
            "pieces": list(zip(onsets, source.lengths, strict=True)),
            "missing": source.missing,
            "stand_ins": source.stand_ins,
            "fingerprint": recording.fingerprint(),
            "origin": origin_of(entry, found),
        }

    def blocks() -> Iterator[np.ndarray]:
        with reading(entry):
            for piece in range(len(onsets)):
                yield from source.blocks(piece, workers)

    with replacing(shard, durable=True) as file:
        for block in blocks():
            if stop.is_set():
                raise InterruptedError
            file.write(block.data)
            progress.update(len(block) / preprocessing.sfreq / 3600)
    facts["problems"] = source.problems
    write_json(shard.with_suffix(".json"), facts)
    return facts


def finished_shards(folder: Path, n_channels: int) -> dict[str, Facts]:
    """The facts of each whole shard."""
    journal = read_json(folder / SHARDS / _JOURNAL) or {}
    finished = {}
    for name, size in shard_sizes(folder).items():
        facts = journal.get(name) or read_json((folder / SHARDS / name).with_suffix(".json"))
        if facts and size == sum(n for _, n in facts["pieces"]) * n_channels * SAMPLE.itemsize:
            finished[name] = facts
    return finished


def write_shards(
    todo: dict[str, tuple[Entry, Survey]], folder: Path, settings: Preprocessing, min_channels: int
) -> dict[str, Outcome]:
    """Writes the named shards on all cores. Refuses at once if the disk has no room for them."""
    seconds = sum(found.seconds for _, found in todo.values())
    needed = seconds * settings.sfreq * len(settings.channels) * SAMPLE.itemsize
    free = shutil.disk_usage(folder).free
    sizes = f"{tqdm.format_sizeof(needed, 'B')} of the {tqdm.format_sizeof(free, 'B')} free"
    if needed > free:
        raise cannot_write(folder, f"the disk is too full, as the store needs {sizes}")
    logger.info(
        "Preparing %d recordings, %.3g h, in %s: %s.", len(todo), seconds / 3600, folder, sizes
    )
    # With fewer files than cores, the spare cores share each file's blocks.
    workers = min(core_count(), len(todo))
    stop = threading.Event()
    bar = "{l_bar}{bar}| {n:.1f}/{total:.1f} h [{elapsed}<{remaining}]"
    with tqdm(desc="Preparing", total=seconds / 3600 + 1e-6, bar_format=bar, disable=None) as hours:

        def write(name: str) -> Outcome:
            shard, share = folder / SHARDS / name, core_count() // workers
            try:
                return _write_shard(*todo[name], shard, settings, min_channels, share, hours, stop)
            except InputError as error:
                return str(error)

        longest_first = sorted(todo, key=lambda name: -todo[name][1].seconds)
        results = ordered_map(write, longest_first, workers, ahead=len(todo), stop=stop)
        return dict(zip(longest_first, results, strict=True))


def keep_only(folder: Path, kept: Mapping[str, Facts]) -> None:
    """Gathers the notes of these shards into one file, and deletes all other shards and notes.

    A job that opened the store before may still need the other shards, so they wait for its end.
    """
    write_json(folder / SHARDS / _JOURNAL, kept)
    files = [f for f in (folder / SHARDS).iterdir() if f.name not in kept and f.name != _JOURNAL]
    old = [file for file in files if file.suffix == ".f16"]
    if old and is_read(folder / SETTINGS, (folder / TABLE).stat().st_mtime):
        logger.info("%d outdated shard(s) stay in %s while a job may read them.", len(old), folder)
        old = []
    for file in (*old, *(file for file in files if file.suffix == ".json")):
        file.unlink()
