"""The statistics with which a model reads another site: a gain, and those of its normalisations."""

import functools

import jax
import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windows
from jaxsz.config import Config
from jaxsz.models import Model
from jaxsz.models.base import INPUT_GAIN
from jaxsz.parallel.mesh import Function, Tree, over_trials
from jaxsz.runs import network
from jaxsz.runs.network import Batch, with_gain
from jaxsz.runs.scorers import load_windows
from jaxsz.training.experiment import Experiment

_BATCHES = 30
_FAR = 2.0**30  # Beyond any variance, so that float32 keeps the momentum beside one.


def target_statistics(config: Config, experiment: Experiment, weights: Tree, mixed: bool) -> Tree:
    """The target's own "batch_stats": all if it is `mixed`, and else only the gain.

    The gain comes first, as normalisation does not reach a signal that goes round it, such as
    through HDN's skip connections. Normalised by itself, plain background would look half seizure.
    """
    target, train, task = experiment.target, experiment.train, experiment.tasks[0]
    assert target is not None
    labels, mostly_seizure = train.main_labels, config.adapt.seizure_share > 0.5
    alike = (labels >= 0) & (np.isin(labels, task.seizure) == mostly_seizure)
    if mixed or not alike.any():
        source = train.balanced_sample(_BATCHES * config.train.batch_size, config.seed).windows
    else:
        source = train.windows.select(alike)
    gain = _amplitude(config, source, "source") / _amplitude(config, target, "target")
    weights = with_gain(weights, gain)
    if not mixed:
        return {INPUT_GAIN: weights["batch_stats"][INPUT_GAIN]}
    return _statistics(config, network.build_model(config, experiment.spec), weights, target)


def _draw(config: Config, windows: Windows) -> np.ndarray:
    """Rows `[batch, row]`."""
    size = _BATCHES, config.train.batch_size // config.train.accumulate
    return np.random.default_rng(config.seed).integers(len(windows), size=size)


def _amplitude(config: Config, windows: Windows, site: str) -> float:
    """The median standard deviation of a channel in a window, but for flat and missing ones."""
    sizes = np.array(
        [windows.gather(rows)[0].std(1, np.float32) for rows in _draw(config, windows)]
    )
    if not sizes.any():
        raise InputError(f"The {site}'s EEG is flat. Check its files with `jaxsz inspect`.")
    return float(np.median(sizes[sizes > 0]))


def _statistics(config: Config, model: Model, weights: Tree, windows: Windows) -> Tree:
    """The normalisations' statistics as training on `windows` would leave them."""
    update, old = _updater(model.clone(stage=model.stages()[0].name)), weights["batch_stats"]
    rows, load = _draw(config, windows), load_windows(windows)

    def after(start: float, rows: np.ndarray) -> Tree:
        filled = jax.tree.map(lambda leaf: np.full_like(leaf, start), old)
        filled[INPUT_GAIN] = old[INPUT_GAIN]
        return jax.device_get(update(weights | {"batch_stats": filled}, load(rows)))

    # An update is `momentum * old + (1 - momentum) * new`, so two starts give both terms.
    def solve(kept: np.ndarray, from_far: np.ndarray, *from_zero: np.ndarray) -> np.ndarray:
        rate = 1 - (from_far - from_zero[0]) / _FAR
        return np.divide(np.mean(from_zero, 0), rate, out=np.array(kept), where=rate > 0)

    return jax.tree.map(solve, old, after(_FAR, rows[0]), *(after(0, each) for each in rows))


@functools.lru_cache(maxsize=8)
def _updater(model: Model) -> Function:
    def update(weights: Tree, batch: Batch) -> Tree:
        options = {"rngs": {"dropout": jax.random.key(0)}, "mutable": ["batch_stats"]}
        return network.apply(model, weights, batch, train=True, **options)[1]["batch_stats"]

    return jax.jit(over_trials(update))
