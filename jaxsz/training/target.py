"""What adaptation learns of an unlabelled target before it trains, and its check afterwards."""

import dataclasses
import functools
import logging
from collections.abc import Iterator

import jax
import numpy as np

from data_pipeline.sampling.tasks import Task
from data_pipeline.signal.windows import Windows
from jaxsz.config import Config
from jaxsz.evaluation.calibration import softmax
from jaxsz.evaluation.predictions import can_detect
from jaxsz.evaluation.windows import macro_auroc, mean_of_defined
from jaxsz.models import Model
from jaxsz.parallel.mesh import Function, Tree, over_trials
from jaxsz.runs import network
from jaxsz.runs.network import Batch
from jaxsz.runs.scorers import load_windows, place
from jaxsz.training.domains import TARGET_STATISTICS, for_target
from jaxsz.training.experiment import Experiment
from jaxsz.training.length import validation_size
from jaxsz.training.scoring import EachNetwork

logger = logging.getLogger(__name__)

_STATISTICS_BATCHES = 30
_FAR = 2.0**30  # Beyond any variance, so that float32 keeps the momentum beside one.
_GUESS_SECONDS = 16.0
_LEAST_VARIANCE = 1e-8
_LEAST_BALANCE = 0.25
_LEAST_AGREEMENT = 0.7
_MOST_LOSS = 0.1


def study_target(config: Config, experiment: Experiment, weights: Tree) -> tuple[Experiment, Tree]:
    """Adds the guessed classes to `experiment`, and the target's own statistics to `weights`."""
    assert experiment.target is not None
    task, share = experiment.tasks[0], config.adapt.seizure_share
    if config.adapt.statistics and weights.get("batch_stats"):
        model = network.build_model(config, experiment.spec)
        statistics = _statistics(config, model, weights, experiment.target)
        labels = experiment.train.main_labels
        alike = (labels >= 0) & (np.isin(labels, task.seizure) == (share > 0.5))
        if not is_mixed(task, share) and alike.any():
            its_like = _statistics(config, model, weights, experiment.train.windows.select(alike))
            statistics = carry_over(weights["batch_stats"], its_like, statistics)
        weights = weights | {TARGET_STATISTICS: statistics}
    logits = _logits(config, experiment, for_target(weights), experiment.target).mean(1)
    guesses = guess_classes(task, share, logits, experiment.target, experiment.target_patients)
    return dataclasses.replace(experiment, target_guesses=guesses), weights


def carry_over(trained: Tree, source: Tree, target: Tree) -> Tree:
    """Moves the `trained` statistics by the shift and stretch that lead from `source` to `target`.

    The first are those of balanced batches, and the others those of one class at each site.
    """
    if not isinstance(trained, dict):  # Of a user's own layer, so its meaning is not known.
        return trained
    if trained.keys() == {"mean", "var"}:
        ratio = (target["var"] + _LEAST_VARIANCE) / (source["var"] + _LEAST_VARIANCE)
        mean = target["mean"] + (trained["mean"] - source["mean"]) * np.sqrt(ratio)
        return {"mean": mean, "var": trained["var"] * ratio}
    return {name: carry_over(trained[name], source[name], target[name]) for name in trained}


def guess_classes(
    task: Task, share: float, logits: np.ndarray, windows: Windows, patients: np.ndarray
) -> np.ndarray:
    """Each window's likeliest class, given its neighbours and each patient's `share` of seizure.

    At a new site a model's threshold is off, and by another amount for each patient. Its order
    of one patient's windows holds far better, so only that is used.
    """
    clock = windows.recording * (windows.onset.max() + _GUESS_SECONDS) + windows.onset
    first = np.searchsorted(clock, clock - _GUESS_SECONDS / 2)
    stop = np.searchsorted(clock, clock + _GUESS_SECONDS / 2, "right")
    sums = np.pad(logits.cumsum(0, np.float64), ((1, 0), (0, 0)))
    logits = (sums[stop] - sums[first]) / (stop - first)[:, None]
    if not can_detect(task):
        return logits.argmax(1).astype(np.int32)
    odds, is_seizure = _seizure_odds(task, logits), np.zeros(len(logits), bool)
    for rows in _each_patient(patients):
        is_seizure[rows[np.argsort(-odds[rows])[: round(share * len(rows))]]] = True
    fitting = np.isin(np.arange(len(task.classes)), task.seizure) == is_seizure[:, None]
    return np.where(fitting, logits, -np.inf).argmax(1).astype(np.int32)


def guard(
    config: Config, experiment: Experiment, source: Tree, adapted: Tree
) -> tuple[Tree, list[str | None]]:
    """Gives the source's weights back to each network that has flipped or drifted, and says why."""
    sample = experiment.validation.balanced_sample(validation_size(config, experiment), config.seed)
    on_source = [_logits(config, experiment, each, sample.windows) for each in (source, adapted)]
    reasons = list(_faults_on_target(config, experiment, source, adapted))
    for trial, reason in enumerate(reasons):
        before, after = (_auroc(sample.main_labels, each[:, trial]) or 0 for each in on_source)
        if not reason and after < before - _MOST_LOSS:
            reason = f"Validation AUROC on the source fell from {before:.2f} to {after:.2f}."
        if reason:
            logger.warning(
                "%s The source's weights are kept. Check adapt.seizure_share, or lower "
                "adapt.strength or train.learning_rate.",
                reason,
            )
        reasons[trial] = reason
    if TARGET_STATISTICS in adapted:
        source = source | {TARGET_STATISTICS: source["batch_stats"]}

    def choose(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.stack([(old if reason else new)[i] for i, reason in enumerate(reasons)])

    return jax.tree.map(choose, source, adapted), reasons


def _faults_on_target(
    config: Config, experiment: Experiment, source: Tree, adapted: Tree
) -> Iterator[str | None]:
    """For each network, how it strays from the guesses, if it does."""
    target, guesses = experiment.target, experiment.target_guesses
    assert target is not None and guesses is not None
    new = _logits(config, experiment, for_target(adapted), target).swapaxes(0, 1)
    if is_mixed(experiment.tasks[0], config.adapt.seizure_share):
        patients = list(_each_patient(experiment.target_patients))
        for logits in new:
            agreement = mean_of_defined(_auroc(guesses[rows], logits[rows]) for rows in patients)
            if agreement is None or agreement >= _LEAST_AGREEMENT:
                yield None
            else:
                yield (
                    f"The adapted model {'flipped' if agreement < 0.5 else 'drifted'}: on the "
                    f"target, its AUROC against the source model's guesses is {agreement:.2f}."
                )
        return
    # In plain background the order means little: its top is the false alarms, which should sink.
    old = _logits(config, experiment, source, target).swapaxes(0, 1)
    for before, after in zip(*((x.argmax(2) == guesses).mean(1) for x in (old, new)), strict=True):
        fault = (
            f"The adapted model drifted: it calls {after:.0%} of the target as expected, "
            f"and the source model {before:.0%}."
        )
        yield fault if after < before - _MOST_LOSS else None


def is_mixed(task: Task, share: float) -> bool:
    """Whether the target should hold the classes about evenly, as the source's batches do."""
    return not can_detect(task) or min(share, 1 - share) >= _LEAST_BALANCE


def _each_patient(patients: np.ndarray) -> Iterator[np.ndarray]:
    order = np.argsort(patients, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(patients[order])) + 1)


def _seizure_odds(task: Task, logits: np.ndarray) -> np.ndarray:
    """Log-odds, which keep their order where a probability would round to 1."""
    seizure = np.isin(np.arange(len(task.classes)), task.seizure)
    return np.logaddexp.reduce(logits[:, seizure], 1) - np.logaddexp.reduce(logits[:, ~seizure], 1)


def _auroc(labels: np.ndarray, logits: np.ndarray) -> float | None:
    return macro_auroc(labels, softmax(logits.astype(np.float64)))


def _logits(config: Config, experiment: Experiment, weights: Tree, windows: Windows) -> np.ndarray:
    """`[window, network, class]`, of the main task."""
    weights = {name: tree for name, tree in weights.items() if name != TARGET_STATISTICS}
    placement = place(config, len(jax.tree.leaves(weights)[0]))
    scorer = EachNetwork(config, experiment.spec, weights, placement)
    return scorer.logits(windows, "Adapting")[experiment.tasks[0].name]


def _statistics(config: Config, model: Model, weights: Tree, target: Windows) -> Tree:
    """The normalisations' statistics as training on the target would leave them."""
    update, old = _updater(model.clone(stage=model.stages()[0].name)), weights["batch_stats"]
    size = _STATISTICS_BATCHES, config.train.batch_size // config.train.accumulate
    rows = np.random.default_rng(config.seed).integers(len(target), size=size)

    def after(start: float, rows: np.ndarray) -> Tree:
        filled = jax.tree.map(lambda leaf: np.full_like(leaf, start), old)
        return jax.device_get(update(weights | {"batch_stats": filled}, load_windows(target)(rows)))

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
