"""Jobs that time themselves, in a fresh process, on the jaxsz of the current folder.

    python -P own_jobs.py JOB ARGUMENT...

It prints the wall and the CPU seconds. It uses only what the released commit has too.
"""

import sys
import time
from pathlib import Path
from typing import Any

Clocks = tuple[float, float]

_STEPS, _FIRST_STEPS = 2000, 100


def _clocks() -> Clocks:
    return time.perf_counter(), time.process_time()


def compile_step(recipe: str, n_channels: str, batch_size: str) -> tuple[Clocks, Clocks]:
    import jax
    import numpy as np

    from data_pipeline.montage import MONTAGES
    from jaxsz.models import Spec, Stage
    from jaxsz.parallel.mesh import Placement
    from jaxsz.recipes import load_recipe
    from jaxsz.runs.parts import windowing
    from jaxsz.training import population

    jax.config.update("jax_enable_compilation_cache", False)
    config = load_recipe(recipe, {"candidates": {}, "train.batch_size": int(batch_size)})
    n_times = windowing(config).grid(config.data.sfreq).n_times
    spec = Spec(MONTAGES["tcp"][: int(n_channels)], config.data.sfreq, n_times)
    eeg = np.zeros((int(batch_size), n_times, int(n_channels)), np.float16)
    batch = {"eeg": eeg, "mask": eeg[:, 0] == 0, "labels": {"detection": np.int32(eeg[:, 0, 0])}}
    shapes = population.abstract_weights([config], spec)
    weights = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    program, placement = population.make_program(config, spec, Stage()), Placement.alone()
    state = population.initial_state([config], program, weights, stage=0, steps=1)
    began = _clocks()
    population.compiled_step(program, placement).lower(state, batch).compile()  # type: ignore[attr-defined]
    return began, _clocks()


def detector_steps(data: str, out: str) -> tuple[Clocks, Clocks]:
    """With the recipe's evaluations. The first steps, which compile, are left out."""
    import jaxsz
    from jaxsz.training.journal import Journal

    recorded, record = {}, Journal.record

    def timed(journal: Journal, step: int, *more: Any) -> Any:
        recorded[step] = _clocks()
        return record(journal, step, *more)

    Journal.record = timed  # type: ignore[method-assign]
    jaxsz.train("detector", data, out, {"train.steps": _FIRST_STEPS + _STEPS})
    return recorded[_FIRST_STEPS], recorded[_FIRST_STEPS + _STEPS]


def evaluate(run: str, data: str) -> tuple[Clocks, Clocks]:
    import jaxsz

    loaded = jaxsz.load(run)
    began = _clocks()
    loaded.evaluate(data, include_seen=True)
    return began, _clocks()


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    try:
        from jaxsz.parallel.process import tune_for_training
    except ImportError:  # An earlier commit.
        from jaxsz.parallel.memory import keep_freed_memory as tune_for_training

    tune_for_training()
    job, *arguments = sys.argv[1:]
    jobs: dict[str, Any] = {
        each.__name__: each for each in (compile_step, detector_steps, evaluate)
    }
    print(*(end - start for start, end in zip(*jobs[job](*arguments), strict=True)))
