"""Measures time and memory at scale on simulated EEG, and prints the tables of docs/store.md.

    python experiments/large_data.py [--only recordings | training]

It needs Linux, and 2 GB in the temporary folder.
"""

import argparse
import dataclasses
import multiprocessing
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_pipeline.disk import write_json
from data_pipeline.simulate import write_corpus
from data_pipeline.store.table import SHARDS, TABLE, read_table
from experiments.races.process import Process
from experiments.races.race import sample
from jaxsz.parallel.memory import keep_freed_memory

RECIPE = "eegnet-small"
COPIES = 200  # Of 35 recordings and 5 hours.


def jaxsz(*arguments: str | Path) -> Process:
    return Process("-m", "jaxsz", *arguments)


def long_recordings(scratch: Path, run: Path) -> Iterator[str]:
    """`prepare` and `detect` on one recording, and on one ten times as long."""
    yield "| Command | 2.4 hours | 24 hours | Ten times the hours take |"
    yield "|---|---|---|---|"
    costs: dict[str, list[tuple[float, int]]] = {"prepare": [], "detect": []}
    for minutes in (144, 1440):
        corpus, out = scratch / f"corpus-{minutes}", scratch / f"out-{minutes}"
        (one,) = write_corpus(
            corpus, patients=1, recordings=1, minutes=minutes, seizures_per_hour=1
        )
        for name, process in {
            "prepare": jaxsz("prepare", corpus, out / "store", "--recipe", RECIPE),
            "detect": jaxsz("detect", run, corpus / one.name, "--out", out / "events"),
        }.items():
            costs[name].append((sample(process)[0], process.peak_bytes))
    for name, (short, long) in costs.items():
        cells = [f"{seconds:.1f} s, {peak / 1e6:,.0f} MB" for seconds, peak in (short, long)]
        yield f"| `{name}` | {' | '.join(cells)} | {long[0] / short[0]:.1f} times as long |"


def multiply(small: Path, large: Path) -> None:
    """A store with each recording many times over, under other patients, as hard links."""
    table, recordings = read_table(small), []
    (large / SHARDS).mkdir(parents=True)
    for copy in range(COPIES):
        for original in table.recordings:
            names = {k: f"{copy}-{getattr(original, k)}" for k in ("name", "fingerprint", "shard")}
            patient = f"{copy // 2}-{original.patient}"
            recordings.append(dataclasses.replace(original, patient=patient, **names))
            (large / SHARDS / names["shard"]).hardlink_to(small / SHARDS / original.shard)
    table = dataclasses.replace(table, recordings=tuple(recordings))
    write_json(large / TABLE, table.to_json())


def watched_training(data: Path, out: Path) -> str:
    """Trains in this process, which must be fresh. Returns the cells of its row."""
    keep_freed_memory()  # As the command does.
    began, private, asked, given = time.perf_counter(), [0], [], []

    def watch_memory() -> None:
        while True:
            status = Path("/proc/self/status").read_text()
            private.append(1024 * int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))
            time.sleep(0.05)

    threading.Thread(target=watch_memory, daemon=True).start()
    from jaxsz import train
    from jaxsz.training.feed import Feed

    untimed = Feed.batches

    def timed(*arguments: Any) -> Iterator[Any]:
        asked.append(time.perf_counter())
        for batch in untimed(*arguments):
            given.append(time.perf_counter())
            yield batch
            asked.append(time.perf_counter())

    Feed.batches = timed
    train(RECIPE, data, out, {"task": "detection", "train.eval_every": 10**6})
    # The first two batches wait for compilation and for TensorFlow's import: that is the start.
    waited = sum(got - since for since, got in zip(asked[2:], given[2:], strict=False))
    return (
        f"{given[1] - began:.1f} s | {(given[-1] - given[1]) / (len(given) - 2) * 1e3:.1f} ms | "
        f"{waited / (given[-1] - given[1]):.1%} | {time.perf_counter() - began:.0f} s | "
        f"{max(private) / 1e6:,.0f} MB"
    )


def large_store(scratch: Path, small: Path) -> Iterator[str]:
    """`train` on a small store and on one of 1,000 hours."""
    yield "| Store | Start | A step | Waiting for input | Whole run | Peak private memory |"
    yield "|---|---|---|---|---|---|"
    multiply(small, scratch / "large")
    for data in (small, scratch / "large"):
        recordings = read_table(data).recordings
        hours = sum(recording.duration for recording in recordings) / 3600
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            job = fresh.submit(watched_training, data, scratch / f"run-{data.name}")
            yield f"| {hours:,.0f} hours, {len(recordings):,} recordings | {job.result()} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=("recordings", "training"))
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory(prefix="jaxsz-scale-") as folder:
        scratch = Path(folder)
        os.environ["JAXSZ_CACHE"] = str(scratch / "cache")
        corpus, small, run = scratch / "corpus", scratch / "small", scratch / "run"
        first, *_ = write_corpus(
            corpus, patients=7, recordings=5, minutes=8.58, seizures_per_hour=4
        )
        jaxsz("prepare", corpus, small, "--recipe", RECIPE)()
        # These fill the compilation cache too, so that every measured process finds it alike.
        jaxsz("train", RECIPE, "--data", small, "--out", run, "task=detection")()
        jaxsz("detect", run, corpus / first.name, "--out", scratch / "events")()
        tables = {
            "recordings": long_recordings(scratch, run),
            "training": large_store(scratch, small),
        }
        for name in [only] if only else tables:
            print(*tables[name], sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
