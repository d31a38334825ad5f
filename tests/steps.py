"""A recipe's real training step on made-up batches, without a corpus."""

import dataclasses

import jax
import numpy as np

from data_pipeline.montage import MONTAGES
from jaxsz.models import Spec
from jaxsz.runs import network
from jaxsz.runs.parts import windowing
from jaxsz.training import population


def make_spec(config, n_channels=4):
    tasks = [("detection", 2)]
    if network.model_class(config.model["name"]).multitask:
        tasks.append(("syndrome", 3))
    n_times = windowing(config).grid(config.data.sfreq).n_times
    return Spec(MONTAGES["chbmit"][:n_channels], config.data.sfreq, n_times, tuple(tasks))


def make_batch(spec, size, seed=0, *, adapting=False):
    """Noise, with a 5 Hz rhythm in every second window."""
    rng, labels = np.random.default_rng(seed), np.arange(size, dtype=np.int32) % 2
    rhythm = np.sin(2 * np.pi * 5 * np.arange(spec.n_times) / spec.sfreq)
    eeg = rng.normal(0, 20, (size, spec.n_times, len(spec.channels)))
    eeg += 60 * labels[:, None, None] * rhythm[:, None] * rng.uniform(0.5, 1, eeg[:, :1].shape)
    batch = {
        "eeg": eeg.astype(np.float16),
        "mask": np.ones(eeg[:, 0].shape, bool),
        "labels": {name: labels for name, _ in spec.tasks},
    }
    if adapting:
        is_target = np.arange(size) % 4 >= 2
        batch["labels"] = {name: np.where(is_target, -1, labels) for name, _ in spec.tasks}
        batch["domain"] = is_target.astype(np.float32)
        batch["weight"] = rng.uniform(0.5, 1.5, size).astype(np.float32)
    return batch


def take_steps(trials, spec, weights, batches, placement, overlay=None):
    """Each stage's steps over `batches`. Returns the weights, and the metrics `[step, trial]`."""
    history = []
    for index, stage in enumerate(network.build_model(trials[0], spec).stages()):
        program = population.make_program(
            trials[0], spec, stage, axis_name=placement.axis_name, adapting="domain" in batches[0]
        )
        program = dataclasses.replace(program, overlay=overlay)
        state = population.initial_state(trials, program, weights, stage=index, steps=len(batches))
        step, state = population.compiled_step(program, placement), placement.put_trials(state)
        for batch in batches:
            state, metrics = step(state, placement.put_batch(batch))
            history.append(jax.device_get(metrics))
        weights = placement.fetch(state.weights)
    return weights, jax.tree.map(lambda *steps: np.stack(steps), *history)


def weight_shapes(trials, spec):
    """Weights of zeros, which cost no compilation."""
    shapes = population.abstract_weights(trials, spec)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def assert_trees_close(actual, expected, **tolerances):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    pairs = zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True)
    for (path, mine), theirs in pairs:
        np.testing.assert_allclose(
            mine, theirs, err_msg=jax.tree_util.keystr(path), equal_nan=False, **tolerances
        )
