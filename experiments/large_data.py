"""Measures time and memory at scale on simulated EEG, and prints the tables of docs/store.md.

    python experiments/large_data.py [--only recordings | training]

It needs Linux, and 2 GB in the temporary folder.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from data_pipeline.simulate import write_corpus
from data_pipeline.store.table import read_table
from experiments.races import simulated, watched
from experiments.races.process import Process
from experiments.races.race import sample
from experiments.races.watched import RECIPE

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


def large_store(scratch: Path, small: Path) -> Iterator[str]:
    """`train` on a small store and on one of 1,000 hours."""
    yield "| Store | Start | A step | Waiting for input | Whole run | Peak private memory |"
    yield "|---|---|---|---|---|---|"
    simulated.multiply(small, scratch / "large", COPIES)
    for data in (small, scratch / "large"):
        recordings = read_table(data).recordings
        hours = sum(recording.duration for recording in recordings) / 3600
        run = watched.in_fresh_process(watched.training, data, scratch / f"run-{data.name}")
        yield (
            f"| {hours:,.0f} hours, {len(recordings):,} recordings | {run.start_s:.1f} s | "
            f"{run.steps_s / run.steps * 1e3:.1f} ms | {run.waited_s / run.steps_s:.1%} | "
            f"{run.whole_s:.0f} s | {run.private_bytes / 1e6:,.0f} MB |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=("recordings", "training"))
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory(prefix="jaxsz-scale-") as folder:
        scratch = Path(folder)
        os.environ["JAXSZ_CACHE"] = str(scratch / "cache")
        corpus, small, run = scratch / "corpus", scratch / "small", scratch / "run"
        first, *_ = simulated.write_five_hours(corpus)
        jaxsz("prepare", corpus, small, "--recipe", RECIPE)()
        # These fill the compilation cache too, so that every measured process finds it alike.
        jaxsz("train", RECIPE, "--data", small, "--out", run, "task=detection")()
        jaxsz("detect", run, first, "--out", scratch / "events")()
        tables = {
            "recordings": long_recordings(scratch, run),
            "training": large_store(scratch, small),
        }
        for name in [only] if only else tables:
            print(*tables[name], sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
