"""The path around the model: preparing, batches, and whole jobs from file to result."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from data_pipeline.montage import MONTAGES
from data_pipeline.sampling.batches import BatchPlan, stream
from data_pipeline.sampling.tasks import DETECTION, label_windows
from data_pipeline.sampling.tensorflow_setup import tensorflow
from data_pipeline.store.dataset import Dataset, prepare
from data_pipeline.store.table import SAMPLE, SHARDS
from experiments.races import peer_jobs
from experiments.races.process import Process
from experiments.races.race import Options, Race
from experiments.races.simulated import one_file_a_patient
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import windowing

_RECIPE = "eegnet-small"
_CONFIG = load_recipe(_RECIPE)
_PEER = "MNE, then braindecode"
_BATCHES = 300


def _settings(montage: str) -> dict[str, Any]:
    tables = {"data": asdict(_CONFIG.data), "train": asdict(_CONFIG.train)}
    return tables | {"channels": list(MONTAGES[montage])}


def _remove(*folders: Path) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def _prepare_anew(options: Options) -> Dataset:
    _remove(options.scratch / "store")
    corpus, _ = one_file_a_patient(options.scratch, 4, 30)
    return prepare(corpus, options.scratch / "store", **_CONFIG.signal_request())


def prepare_row(options: Options) -> Race:
    _, files = one_file_a_patient(options.scratch, 4, 30)
    settings, cores = _settings("tcp"), os.cpu_count() or 1

    def save(file: Path, n_jobs: int = 1) -> None:
        signal = peer_jobs.preprocess(peer_jobs.mne.io.read_raw_edf(file), settings, n_jobs)
        np.save(options.scratch / f"{file.stem}.npy", signal)

    def file_a_core() -> None:
        with ThreadPoolExecutor(cores) as pool:
            list(pool.map(save, files))

    return Race(
        work="prepare 2 simulated hours, 21 channels at 256 Hz",
        ours=partial(_prepare_anew, options),
        peers={
            "MNE, a file a core": file_a_core,
            "MNE, n_jobs": lambda: [save(file, cores) for file in files],
        },
        floor=2,
        goal=4,
    )


def batches_row(options: Options) -> Race:
    tf, dataset = tensorflow(), _prepare_anew(options)
    windows = dataset.windows(windowing(_CONFIG, training=True))
    labels = label_windows(windows, dataset.recordings, DETECTION)
    size, n_channels = _CONFIG.train.batch_size, len(dataset.preprocessing.channels)
    plan = BatchPlan(labels, size, seed=0)

    def load(step: int) -> dict[str, np.ndarray]:
        rows = plan.rows(step)
        eeg, mask = windows.gather(rows)
        return {"eeg": eeg, "mask": mask, "label": labels[rows]}

    shards = [
        np.asarray(np.memmap(options.scratch / "store" / SHARDS / r.shard, SAMPLE, "r"))
        for r in dataset.recordings
    ]
    shards = [shard.reshape(-1, n_channels) for shard in shards]
    order = np.concatenate([plan.rows(step) for step in range(_BATCHES)])

    def window(row: int) -> tuple[np.ndarray, np.ndarray]:
        start = windows.start[row]
        return shards[windows.recording[row]][start : start + windows.n_times], labels[row]

    def singly(parallel: int | None) -> Any:
        return (
            tf.data.Dataset.from_tensor_slices(order)
            .map(lambda row: tf.numpy_function(window, [row], (tf.float16, tf.int32)), parallel)
            .batch(size)
            .prefetch(tf.data.AUTOTUNE)
        )

    def drain(batches: Any) -> int:
        return sum(1 for _ in batches)

    plain, parallel = singly(None), singly(tf.data.AUTOTUNE)
    np.testing.assert_array_equal(next(plain.as_numpy_iterator())[0], load(0)["eeg"])
    return Race(
        work=f"{_BATCHES} batches from the store, {size} × {windows.n_times} × {n_channels}",
        ours=lambda: drain(stream(load, 0, _BATCHES)),
        peers={
            "tf.data, a map over windows": lambda: drain(plain.as_numpy_iterator()),
            "tf.data, a parallel map over windows": lambda: drain(parallel.as_numpy_iterator()),
        },
        floor=5,
        goal=10,
    )


def _detectors(options: Options, minutes: float) -> tuple[Process, Process]:
    """Ours and the peer on one recording. Ours has detected before, so its program is cached."""
    run, out = options.scratch / "run", options.scratch / "events"
    jaxsz = partial(Process, "-m", "jaxsz", env={"JAXSZ_CACHE": str(options.scratch / "cache")})
    if not run.exists():
        corpus, files = one_file_a_patient(options.scratch, 3, 2)
        jaxsz(
            "train", _RECIPE, "--data", corpus, "--out", run, "task=detection", "train.steps=50"
        )()
        jaxsz("detect", run, files[0], "--out", out)()
    _, (file,) = one_file_a_patient(options.scratch, 1, minutes)
    table, settings = options.scratch / "events.tsv", json.dumps(_settings("tcp"))
    return (
        jaxsz("detect", run, file, "--out", out, before=partial(_remove, out)),
        Process("-m", peer_jobs.__name__, "detect", file, table, settings),
    )


def detect_row(options: Options) -> Race:
    ours, peer = _detectors(options, 24 * 60)
    return Race(
        work="`detect` on 24 simulated hours, whole process",
        ours=ours,
        peers={_PEER: peer},
        floor=2,
        goal=5,
        rounds=1,
        warm_up=False,
        most_bytes=10**9,
    )


def short_detect_row(options: Options) -> Race:
    ours, peer = _detectors(options, 2)
    return Race(
        work="a second `detect` of 2 minutes, whole process; the limit is 5 s",
        ours=ours,
        peers={_PEER: peer},
        floor=1,
        goal=2,
        rounds=3,
        warm_up=False,
    )


def crossval_row(options: Options) -> Race:
    corpus = options.corpus("chbmit-excerpts")
    out, cache = options.scratch / "crossval", options.scratch / "empty-cache"
    ours = Process(
        *("-m", "jaxsz", "crossval", _RECIPE, "--data", corpus, "--out", out),
        env={"JAXSZ_CACHE": str(cache)},
        before=partial(_remove, out, cache),
    )
    scores, settings = options.scratch / "auroc.json", json.dumps(_settings("double-banana"))
    return Race(
        work=f"`crossval {_RECIPE}` on chbmit-excerpts, whole process, nothing cached",
        ours=ours,
        peers={_PEER: Process("-m", peer_jobs.__name__, "crossval", corpus, scores, settings)},
        floor=2,
        goal=2,
        rounds=1,
        warm_up=False,
    )


ROWS = {
    "prepare": prepare_row,
    "batches": batches_row,
    "detect": detect_row,
    "short-detect": short_detect_row,
    "crossval": crossval_row,
}
