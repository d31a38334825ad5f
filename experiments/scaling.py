"""What a training step costs on eight devices, and whether the input would keep up.

    python experiments/scaling.py [RECIPE ...] [--json]

Steps are compiled and never run. Without accelerators, eight CPU devices stand in for them.
docs/scaling.md explains each column.
"""

import argparse
import contextlib
import json
import math
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from data_pipeline.sampling.batches import BatchPlan, stream
from data_pipeline.simulate import write_corpus
from data_pipeline.store.dataset import Dataset, prepare
from experiments.races.flops import count_flops
from jaxsz.config import Config, configure
from jaxsz.models import Spec
from jaxsz.recipes import load_recipe
from jaxsz.runs import network
from jaxsz.runs.parts import spec_of, windowing
from jaxsz.runs.scorers import load_windows, place
from jaxsz.sweeps import memory
from jaxsz.training import population
from jaxsz.training.experiment import choose_tasks

RECIPES = (
    *("detector", "eegnet", "tie-eegnet", "eegwavenet", "cestsenet"),
    *("stft-cnn", "multiview", "hdn", "dsmn", "crossmodal"),
)
DEVICES = 8

# An imagined accelerator, at the rates that it sustains.
FLOPS_PER_SECOND = 50e12
BYTES_PER_SECOND = 1.5e12
SHORTEST_STEP_SECONDS = 1e-3

_INPUT_SECONDS = 2.0
_COLLECTIVE = re.compile(
    r" = (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-done)?\("
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")

Row = dict[str, Any]


def exchanged_bytes(hlo: str) -> list[int]:
    """The size of the result of each collective operation in a compiled program's text."""
    return [
        sum(
            int(bits or 8) // 8 * math.prod(int(n) for n in shape.split(",") if n)
            for bits, shape in _ARRAY.findall(result)
        )
        for result in _COLLECTIVE.findall(hlo)
    ]


def _as_on_an_accelerator(*arguments: Any, default: Any, cpu: Any) -> Any:
    """The forms for a CPU have other costs, and the stand-in devices would select them."""
    return default(*arguments)


def analyse(config: Config, spec: Spec) -> Iterator[Row]:
    """One row for each stage of training."""
    placement = place(config, 1)
    for stage in network.build_model(config, spec).stages():
        program, state, batch = memory.abstract_step(config, spec, stage)
        with (
            mock.patch.object(jax.lax, "platform_dependent", _as_on_an_accelerator),
            mock.patch.object(jax, "default_backend", lambda: "gpu"),
        ):
            traced = population.compiled_step(program, placement).trace(state, batch)  # type: ignore[attr-defined]
        # The machine code is never run, and its quality changes none of these figures.
        compiled = traced.lower().compile({"xla_backend_optimization_level": 0})
        cost, held = compiled.cost_analysis(), compiled.memory_analysis()
        exchanges, devices = exchanged_bytes(compiled.as_text()), placement.mesh.size
        products = count_flops(traced.jaxpr.jaxpr)
        seconds = max(
            max(cost["flops"], products / devices) / FLOPS_PER_SECOND,
            cost["bytes accessed"] / BYTES_PER_SECOND,
            SHORTEST_STEP_SECONDS,
        )
        yield {
            "stage": stage.name,
            "devices": devices,
            "batch": batch["eeg"].shape,
            "parameters": sum(leaf.size for leaf in jax.tree.leaves(state.weights["params"])),
            "flops": cost["flops"] * devices,
            "product_flops": products,
            "device_bytes": held.argument_size_in_bytes + held.temp_size_in_bytes,
            "exchanged_bytes": sum(exchanges),
            "exchanges": len(exchanges),
            "needed_windows_per_second": config.train.batch_size / seconds,
        }


def input_rate(config: Config, dataset: Dataset) -> Row:
    """Windows that tf.data delivers from a store in the page cache, with nothing else to do."""
    windows = dataset.windows(windowing(config, training=True))
    plan = BatchPlan(np.zeros(len(windows), np.int32), config.train.batch_size, 0)
    load, count = load_windows(windows), 0
    with contextlib.closing(stream(lambda step: load(plan.rows(step)), 0, 10**9)) as batches:
        for _ in range(10):
            next(batches)
        wall, cpu = time.perf_counter(), time.process_time()
        while time.perf_counter() - wall < _INPUT_SECONDS:
            count += len(next(batches)["eeg"])
        return {
            "windows_per_second": count / (time.perf_counter() - wall),
            "windows_per_cpu_second": count / (time.process_time() - cpu),
        }


def measure(recipe: str, corpus: Path, store: Path) -> Iterator[Row]:
    config = load_recipe(recipe, {"candidates": {}, "train.devices": DEVICES})
    if config.montage == "auto":  # The paper's channels, even those that the simulator lacks.
        config = configure(config, {"montage": config.data.paper_montage, "data.min_channels": 1})
    dataset = prepare(corpus, store, **config.signal_request())
    n_times = windowing(config).grid(config.data.sfreq).n_times
    spec = spec_of(dataset.preprocessing, n_times, choose_tasks(config, dataset))
    rate = input_rate(config, dataset)
    for row in analyse(config, spec):
        yield {"recipe": recipe, **row, **rate}


def to_markdown(rows: list[Row]) -> str:
    def figure(key: str, unit: float) -> Any:
        return lambda row: f"{float(f'{row[key] / unit:.3g}'):,g}"

    step = {
        "Batch × time × channel": lambda row: " × ".join(map(str, row["batch"])),
        "Parameters": lambda row: f"{row['parameters']:,}",
        "GFLOP, XLA": figure("flops", 1e9),
        "GFLOP, products": figure("product_flops", 1e9),
        "MB a device": figure("device_bytes", 1e6),
        "MB exchanged": figure("exchanged_bytes", 1e6),
        "Exchanges": figure("exchanges", 1),
    }
    feed = {
        "Needed a second (estimated)": figure("needed_windows_per_second", 1),
        "Delivered a second": figure("windows_per_second", 1),
        "Delivered a CPU second": figure("windows_per_cpu_second", 1),
    }
    tables = []
    for columns in (step, feed):
        lines = [["Recipe", *columns], ["---", *["--:"] * len(columns)]]
        for row in rows:
            name = f"`{row['recipe']}`" + (f", stage {row['stage']}" if row["stage"] else "")
            lines.append([name, *(cell(row) for cell in columns.values())])
        tables.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=RECIPES, metavar="RECIPE")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", DEVICES)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        corpus = Path(name, "corpus")
        write_corpus(corpus, patients=6, recordings=1)
        for index, recipe in enumerate(options.recipes):
            print(f"Compiling {recipe}.", file=sys.stderr)
            rows += measure(recipe, corpus, Path(name, f"store-{index}"))
    print(json.dumps(rows) if options.json else to_markdown(rows))


if __name__ == "__main__":
    main()
