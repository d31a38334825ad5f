"""A population against the same trials in turn. Both sides are ours, and each compiles once."""

import functools

import jax
import numpy as np

from data_pipeline.montage import MONTAGES
from experiments.races.race import Options, Race
from jaxsz.config import Config
from jaxsz.models import Spec, Stage
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import windowing
from jaxsz.training import population

_MARGINS = np.arange(2, 18) / 20


def sixteen_margins(recipe: str, options: Options) -> Race:
    """One step of each trial on one device. Loading, which a population shares, is left out."""
    trials = [load_recipe(recipe, {"loss.name": "wmw", "loss.margin": m}) for m in _MARGINS]
    config, placement = trials[0], Placement.alone()
    channels, size = MONTAGES["double-banana"], config.train.batch_size
    spec = Spec(channels, config.data.sfreq, windowing(config).grid(config.data.sfreq).n_times)
    noise = np.random.default_rng(0).normal(0, 30, (size, spec.n_times, len(channels)))
    signals = {"eeg": noise.astype(np.float16), "mask": np.ones((size, len(channels)), bool)}
    batch = jax.device_put(signals | {"labels": {"detection": np.arange(size, dtype="i4") % 2}})
    program = population.make_program(config, spec, Stage())
    step = population.compiled_step(program, placement)
    weights = population.initial_weights([config], spec, signals)

    def start(together: list[Config]) -> object:
        copies = population.take(weights, [0] * len(together))
        state = population.initial_state(together, program, copies, stage=0, steps=10**6)
        return placement.put_trials(state)

    def advance(states: list[object]) -> None:
        states[:] = jax.block_until_ready([step(state, batch)[0] for state in states])

    return Race(
        work=f"{recipe}, a step of {len(trials)} values of γ, {' × '.join(map(str, noise.shape))}",
        ours=functools.partial(advance, [start(trials)]),
        peers={"the same in turn": functools.partial(advance, [start([t]) for t in trials])},
        floor=1.4,
        goal=3,
        rounds=7,
    )


ROWS = {
    name: functools.partial(sixteen_margins, f"{name}-small") for name in ("dsmn", "tie-eegnet")
}
