"""TIE-EEGNet against braindecode's EEGNet, which has no TIE term, and a twin that has."""

import dataclasses

import jax
import torch

from experiments.races.networks import peer_step
from experiments.races.race import Options, Race
from experiments.races.rows import eegnet
from jaxsz.config import configure
from jaxsz.config.settings import candidate_settings
from jaxsz.models import Stage
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.training import population

_WORKLOAD = dataclasses.replace(eegnet.WORKLOAD, recipe="tie-eegnet", checked=False)
_REORDERED = dataclasses.replace(eegnet.REORDERED, recipe="tie-eegnet")
_STEPS = 100


def seven_omegas(options: Options) -> Race:
    """Initialisation, compilation and training of all candidates, on one batch."""
    config, spec, signals = load_recipe("tie-eegnet"), _WORKLOAD.spec, _WORKLOAD.signals
    trials = [configure(config, settings) for settings in candidate_settings(config)]
    batch = signals | {"labels": {"detection": _WORKLOAD.labels}}

    def ours() -> None:
        jax.clear_caches()
        placement, program = Placement.alone(), population.make_program(config, spec, Stage())
        weights = population.initial_weights(trials, spec, signals)
        state = population.initial_state(trials, program, weights, stage=0, steps=_STEPS)
        step, state = population.compiled_step(program, placement), placement.put_trials(state)
        for _ in range(_STEPS):
            state, _ = step(state, batch)
        jax.block_until_ready(state)

    inputs = _REORDERED.loaded_twin().arrange(torch.tensor(signals["eeg"]))
    labels = torch.tensor(_WORKLOAD.labels).long()

    def peer() -> None:
        for _ in trials:
            twin = _REORDERED.loaded_twin()
            step = peer_step(twin, twin.loss, inputs, labels, config)
            for _ in range(_STEPS):
                step()

    return Race(
        work=f"{len(trials)} values of ω, {_STEPS} steps each, compilation included",
        ours=ours,
        peers={f"{_REORDERED.peer}, seven runs": peer},
        floor=_REORDERED.floor,
        goal=_REORDERED.goal,
        rounds=3,
        warm_up=False,
    )


ROWS = {
    "train": _WORKLOAD.train,
    "infer": _WORKLOAD.infer,
    "train-reordered": _REORDERED.train,
    "infer-reordered": _REORDERED.infer,
    "seven-omegas": seven_omegas,
}
