"""TFDS as the exchange format: a dataset's windows as TFRecord shards that TFDS reads alone."""

import dataclasses
import math
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from data_pipeline.disk import cannot_write, write_json, writing_to
from data_pipeline.errors import InputError
from data_pipeline.places import Place, staging
from data_pipeline.sampling.tasks import DETECTION, label_windows, window_events
from data_pipeline.sampling.tensorflow_setup import tensorflow, tensorflow_datasets
from data_pipeline.signal.windows import Grid, Windowing, Windows
from data_pipeline.store.dataset import Dataset
from data_pipeline.store.table import SAMPLE, Table
from data_pipeline.store.tfds_reader import PLACES, REMAINDER, TABLE

__all__ = ["export_dataset"]

_SHARD_BYTES = 128 * 2**20
_FEWEST_SHARDS = 4  # So that readers who deal out files have some to deal.
_BATCH = 64
_RECORD_HEADER, _RECORD_FOOTER = 12, 4  # TFRecord's length with its checksum, and the data's.
_OWN_FILE = re.compile(
    rf".*\.tfrecord-\d+-of-\d+|dataset_info\.json|features\.json|.*\.labels\.txt"
    rf"|{REMAINDER}|{PLACES}|{TABLE}\.partial"
)


def export_dataset(dataset: Dataset, windowing: Windowing, out: Place) -> int:
    """Writes every window, in time order, and returns their number.

    `tfds.builder_from_directory(out)` reads the result, and so does `open_dataset`. The splits are
    the corpus's fixed ones; a recording without one is in "train".

    Raises:
        InputError: There is no window, `out` holds other files, or the disk is full.
    """
    windows = dataset.windows(windowing)
    if not len(windows):
        raise InputError(f"{dataset.name} has no window of {windows.seconds:g} s. Shorten it.")
    window_bytes = windows.n_times * len(dataset.preprocessing.channels) * SAMPLE.itemsize
    with staging(out, last=TABLE) as out, writing_to(out):
        _clear(out)
        if (needed := len(windows) * window_bytes) > shutil.disk_usage(out).free:
            size = tqdm.format_sizeof(needed, "B")
            raise cannot_write(out, f"the disk is too full, as the dataset needs {size}")
        _write_remainder(dataset, windows.grid, out / REMAINDER)
        try:
            names = _write_windows(dataset, windows, out, window_bytes)
        except tensorflow().errors.OpError as error:
            raise cannot_write(out, error.message) from error
        table = Table(
            name=dataset.name,
            simulated=dataset.simulated,
            has_patient_ids=dataset.has_patient_ids,
            montage=dataset.montage,
            preprocessing=dataset.preprocessing,
            problems=dataset.problems,
            recordings=tuple(dataclasses.replace(r, shard="") for r in dataset.recordings),
        )
        files = [(name, (out / name).stat().st_size) for name in names]
        write_json(out / TABLE, table.to_json() | {"grid": windows.grid._asdict(), "files": files})
    return len(windows)


def _clear(out: Path) -> None:
    """Deletes what an interrupted export left, and refuses a folder with anything else."""
    files = [file for file in out.iterdir() if not file.name.startswith(".")]
    if files and not (
        (out / REMAINDER).is_file() and all(_OWN_FILE.fullmatch(file.name) for file in files)
    ):
        raise InputError(f"{out} already holds files. Choose a new or empty folder.")
    for file in files:
        if file.name != REMAINDER:  # It marks the folder as ours, should this run be killed too.
            file.unlink()


def _write_remainder(dataset: Dataset, grid: Grid, path: Path) -> None:
    with path.open("wb") as file:
        for piece, length in enumerate(dataset.pieces.length.tolist()):
            starts = np.arange(int(grid.windows_in(length))) * grid.stride
            firsts, stops = np.r_[0, starts + grid.length], np.r_[starts, length]
            for k in np.flatnonzero(stops > firsts):
                size = int(stops[k] - firsts[k])
                eeg, _ = dataset.read(np.array([piece]), firsts[k : k + 1], Grid(size, size, 0, 0))
                file.write(eeg.data)


def _features(dataset: Dataset, windows: Windows) -> Any:
    kinds, channels = tensorflow_datasets().features, dataset.preprocessing.channels
    return kinds.FeaturesDict(
        {
            "eeg": kinds.Tensor(
                shape=(windows.n_times, len(channels)),
                dtype=np.float16,
                encoding="bytes",
                doc=f"Microvolts at {dataset.sfreq:g} Hz of {', '.join(channels)}.",
            ),
            "mask": kinds.Tensor(
                shape=(len(channels),), dtype=np.bool_, doc="False for a missing channel."
            ),
            "label": kinds.ClassLabel(names=DETECTION.classes, doc="-1 without annotations."),
            "seizure_type": kinds.Text(doc="Empty outside seizures."),
            "patient": kinds.Text(),
            "recording": kinds.Text(),
            "onset": kinds.Tensor(
                shape=(), dtype=np.float64, encoding="bytes", doc="Seconds into the recording."
            ),
        }
    )


def _examples(dataset: Dataset, windows: Windows) -> Iterator[dict[str, Any]]:
    labels = label_windows(windows, dataset.recordings, DETECTION)
    events = window_events(windows, dataset.recordings)
    for first in range(0, len(windows), _BATCH):
        batch = zip(*windows.gather(slice(first, first + _BATCH)), strict=True)
        for row, (eeg, mask) in enumerate(batch, first):
            recording, event = dataset.recordings[windows.recording[row]], events[row]
            yield {
                "eeg": eeg,
                "mask": mask,
                "label": int(labels[row]),
                "seizure_type": recording.events[event].label if event >= 0 else "",
                "patient": recording.patient,
                "recording": recording.name.encode(errors="replace"),
                "onset": windows.onset[row],
            }


def _write_windows(dataset: Dataset, windows: Windows, out: Path, window_bytes: int) -> list[str]:
    """Writes the shards, their index and TFDS's metadata. Returns the files that it indexes."""
    tf, tfds, features = tensorflow(), tensorflow_datasets(), _features(dataset, windows)
    name = "_".join(["eeg", *re.findall(r"[a-z0-9]+", dataset.name.lower())])
    splits = np.array([recording.split or "train" for recording in dataset.recordings])
    files, infos, places = [REMAINDER], [], np.empty((len(windows), 2), np.int64)
    with tqdm(total=len(windows), desc="Exporting", unit="window", disable=None) as progress:
        for split in np.unique(splits[np.unique(windows.recording)]).tolist():
            rows = np.flatnonzero((splits == split)[windows.recording])
            count = max(math.ceil(len(rows) * window_bytes / _SHARD_BYTES), _FEWEST_SHARDS)
            shards = np.array_split(rows, min(count, len(rows)))
            examples, size = _examples(dataset, windows.select(rows)), 0
            for number, shard in enumerate(shards):
                files.append(f"{name}-{split}.tfrecord-{number:05d}-of-{len(shards):05d}")
                with tf.io.TFRecordWriter(str(out.resolve() / files[-1])) as writer:
                    at = 0
                    for row, example in zip(shard, examples, strict=False):
                        record = features.serialize_example(example)
                        signal = record.index(example["eeg"].tobytes())
                        places[row] = len(files) - 1, at + _RECORD_HEADER + signal
                        writer.write(record)
                        at += _RECORD_HEADER + len(record) + _RECORD_FOOTER
                        progress.update()
                size += at
            lengths = [len(shard) for shard in shards]
            infos.append(tfds.core.SplitInfo(name=split, shard_lengths=lengths, num_bytes=size))
    np.save(out / PLACES, places)
    tfds.folder_dataset.write_metadata(
        data_dir=out.resolve(),
        features=features,
        split_infos=infos,
        check_data=False,
        supervised_keys=("eeg", "label"),
        description=(
            f"{'Simulated ' * dataset.simulated}EEG of {dataset.name}, in windows of "
            f"{windows.seconds:g} s every {windows.windowing.stride:g} s. Split it by patient."
        ),
    )
    return files
