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
from data_pipeline.parallel import core_count, ordered_map
from data_pipeline.sampling.batches import BatchPlan, stream
from data_pipeline.sampling.tasks import DETECTION, label_windows
from data_pipeline.sampling.tensorflow_setup import tensorflow
from data_pipeline.signal.windows import Windows
from data_pipeline.store.dataset import Dataset, prepare
from experiments.races import peer_jobs
from experiments.races.process import Process
from experiments.races.race import Options, Race
from experiments.races.simulated import one_file_a_patient
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import windowing

_RECIPE = "eegnet-small"
_CONFIG = load_recipe(_RECIPE)
_PEER = "MNE, then PyTorch, reordered"
_BATCHES, _RECORD_FILES, _SHUFFLED = 300, 4, 1024
_NO_COMPILER = {"JAXSZ_KERNELS": "0"}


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
        floor=4,
        goal=10,
    )


def batches_row(options: Options) -> Race:
    dataset = _prepare_anew(options)
    windows = dataset.windows(windowing(_CONFIG, training=True))
    labels = label_windows(windows, dataset.recordings, DETECTION)
    size, n_channels = _CONFIG.train.batch_size, len(dataset.preprocessing.channels)
    plan = BatchPlan(labels, size, seed=0)

    def load(step: int) -> dict[str, np.ndarray]:
        rows = plan.rows(step)
        eeg, mask = windows.gather(rows)
        return {"eeg": eeg, "mask": mask, "label": labels[rows]}

    files = _write_records(options.scratch, windows, labels)
    tf, shape = tensorflow(), (size, windows.n_times, n_channels)
    kinds = {"eeg": tf.string, "mask": tf.string, "label": tf.int64}
    features = {name: tf.io.FixedLenFeature((), kind) for name, kind in kinds.items()}

    def parse(records: Any) -> dict[str, Any]:
        batch = tf.io.parse_example(records, features)
        eeg = tf.reshape(tf.io.decode_raw(batch["eeg"], tf.float16), shape)
        return batch | {"eeg": eeg, "mask": tf.io.decode_raw(batch["mask"], tf.bool)}

    def from_records(parallel: int | None) -> Any:
        records = tf.data.TFRecordDataset(files, num_parallel_reads=parallel).repeat()
        batches = records.shuffle(_SHUFFLED).batch(size, drop_remainder=True).map(parse, parallel)
        return batches.take(_BATCHES).prefetch(tf.data.AUTOTUNE)

    def drain(batches: Any) -> int:
        return sum(1 for _ in batches)

    plain, parallel = from_records(None), from_records(tf.data.AUTOTUNE)
    in_order = next(tf.data.TFRecordDataset(files).batch(size).map(parse).as_numpy_iterator())
    np.testing.assert_array_equal(in_order["eeg"], windows.gather(np.arange(size))[0])
    return Race(
        work=f"{_BATCHES} batches from the store, {' × '.join(map(str, shape))}",
        ours=lambda: drain(stream(load, 0, _BATCHES)),
        peers={
            "TFRecords, parsed by batch": lambda: drain(plain.as_numpy_iterator()),
            "TFRecords, parsed by batch in parallel": lambda: drain(parallel.as_numpy_iterator()),
        },
        floor=1.5,
        goal=4,
    )


def _write_records(folder: Path, windows: Windows, labels: np.ndarray) -> list[str]:
    """A `tf.train.Example` for each window, cut beforehand, in float16."""
    tf, files = tensorflow(), [str(folder / f"{n}.tfrecord") for n in range(_RECORD_FILES)]
    for file, rows in zip(files, np.array_split(np.arange(len(windows)), len(files)), strict=True):
        with tf.io.TFRecordWriter(file) as writer:
            for eeg, mask, label in zip(*windows.gather(rows), labels[rows], strict=True):
                example = tf.train.Example()
                example.features.feature["eeg"].bytes_list.value.append(eeg.tobytes())
                example.features.feature["mask"].bytes_list.value.append(mask.tobytes())
                example.features.feature["label"].int64_list.value.append(label)
                writer.write(example.SerializeToString())
    return files


def cores_row(options: Options) -> Race:
    """How far gathering runs outside the interpreter's lock. All cores would be the goal."""
    windows, cores = _prepare_anew(options).windows(windowing(_CONFIG, training=True)), core_count()
    rows = np.random.default_rng(0).integers(
        len(windows), size=(_BATCHES, _CONFIG.train.batch_size)
    )

    def gather(threads: int) -> int:
        def share(batches: np.ndarray) -> int:
            return sum(len(windows.gather(each)[0]) for each in batches)

        return sum(ordered_map(share, np.array_split(rows, threads), threads))

    return Race(
        work=f"gathering {_BATCHES} such batches on {cores} threads",
        ours=partial(gather, cores),
        peers={"the same on one": partial(gather, 1)},
        floor=1,
        goal=cores,
    )


def _detect_race(options: Options, minutes: float, work: str, **limits: Any) -> Race:
    """Ours has detected before, so its program is cached."""
    run, out = options.scratch / "run", options.scratch / "events"
    cached = {"JAXSZ_CACHE": str(options.scratch / "cache")}

    def detect(file: Path, env: dict[str, str]) -> Process:
        arguments = "-m", "jaxsz", "detect", run, file, "--out", out
        return Process(*arguments, env=cached | env, before=partial(_remove, out))

    if not run.exists():
        corpus, files = one_file_a_patient(options.scratch, 3, 2)
        train = "-m", "jaxsz", "train", _RECIPE, "--data", corpus, "--out", run
        Process(*train, "task=detection", "train.steps=50", env=cached)()
        for env in ({}, _NO_COMPILER):
            detect(files[0], env)()
    _, (file,) = one_file_a_patient(options.scratch, 1, minutes)
    table, settings = options.scratch / "events.tsv", json.dumps(_settings("tcp"))
    return Race(
        work=work,
        ours=detect(file, {}),
        without_kernels=detect(file, _NO_COMPILER),
        peers={_PEER: Process("-m", peer_jobs.__name__, "detect", file, table, settings)},
        rounds=3,
        warm_up=False,
        **limits,
    )


def detect_row(options: Options) -> Race:
    work = "`detect` on 24 simulated hours, whole process"
    return _detect_race(options, 24 * 60, work, floor=3, goal=20, most_bytes=10**9)


def short_detect_row(options: Options) -> Race:
    work = "a second `detect` of 2 minutes, whole process; the limit is 5 s"
    return _detect_race(options, 2, work, floor=1, goal=2)


def crossval_row(options: Options) -> Race:
    corpus = options.corpus("chbmit-excerpts")
    out, cache = options.scratch / "crossval", options.scratch / "empty-cache"

    def crossval(env: dict[str, str]) -> Process:
        arguments = "-m", "jaxsz", "crossval", _RECIPE, "--data", corpus, "--out", out
        forget = partial(_remove, out, cache)
        return Process(*arguments, env={"JAXSZ_CACHE": str(cache)} | env, before=forget)

    scores, settings = options.scratch / "auroc.json", json.dumps(_settings("double-banana"))
    return Race(
        work=f"`crossval {_RECIPE}` on chbmit-excerpts, whole process, nothing cached",
        ours=crossval({}),
        without_kernels=crossval(_NO_COMPILER),
        peers={_PEER: Process("-m", peer_jobs.__name__, "crossval", corpus, scores, settings)},
        floor=1.2,
        goal=3,
        rounds=3,
        warm_up=False,
    )


ROWS = {
    "prepare": prepare_row,
    "batches": batches_row,
    "cores": cores_row,
    "detect": detect_row,
    "short-detect": short_detect_row,
    "crossval": crossval_row,
}
