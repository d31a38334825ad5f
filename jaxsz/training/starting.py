"""The weights that training starts from: fresh, pretrained, or those of an earlier run."""

import logging
from collections.abc import Sequence

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from data_pipeline.corpora.folder import name_some
from data_pipeline.errors import InputError
from data_pipeline.places import staged
from jaxsz.config import Config
from jaxsz.models.base import INPUT_GAIN
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import network
from jaxsz.runs.run import Run
from jaxsz.runs.scorers import load_windows
from jaxsz.runs.weights import read_tensors
from jaxsz.training.experiment import Experiment
from jaxsz.training.population import initial_weights, take

logger = logging.getLogger(__name__)

_SCALING_WINDOWS = 256


def starting_weights(trials: Sequence[Config], experiment: Experiment, parent: Run | None) -> Tree:
    config = trials[0]
    sample = experiment.train.balanced_sample(_SCALING_WINDOWS, config.seed).windows
    batch = load_windows(sample)(np.arange(_SCALING_WINDOWS) % len(sample))
    weights = initial_weights(trials, experiment.spec, batch)
    if config.train.weights:
        weights = _import_tensors(config, experiment, weights, len(trials))
    return weights if parent is None else _inherit(config, weights, parent, len(trials))


def _import_tensors(config: Config, experiment: Experiment, weights: Tree, count: int) -> Tree:
    model, path = network.build_model(config, experiment.spec), staged(config.train.weights)
    tensors, settings = read_tensors(path), {network.SETTINGS: weights.pop(network.SETTINGS)}
    members = [jax.tree.map(lambda leaf, i=i: leaf[i], weights) for i in range(count)]
    try:
        members = [model.import_weights(member, tensors) for member in members]
    except ValueError as error:
        raise InputError(f"train.weights={path} cannot be used: {error}") from error
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members) | settings


def _inherit(config: Config, weights: Tree, parent: Run, count: int) -> Tree:
    """Takes each of the parent's arrays that fits. A head for other classes starts fresh."""
    if parent.config.model["name"] != config.model["name"]:
        raise InputError(
            f"{parent.path} holds the model {parent.config.model['name']}, so it cannot start "
            f"a {config.model['name']}. Use a recipe of the same model."
        )
    members = np.arange(count) % len(parent.record.members)
    theirs, ours = flatten_dict(take(parent.weights, members.tolist())), flatten_dict(weights)
    wanted = [key for key in ours if key[0] != network.SETTINGS]
    fitting = {k: theirs[k] for k in wanted if k in theirs and theirs[k].shape == ours[k].shape}
    if fresh := ["/".join(key) for key in wanted if key not in fitting]:
        logger.warning("Not in %s with this shape, so new: %s.", parent.path, name_some(fresh))
    fitting |= {key: gain for key, gain in theirs.items() if key == ("batch_stats", INPUT_GAIN)}
    return unflatten_dict(ours | fitting) | {network.SETTINGS: weights[network.SETTINGS]}
