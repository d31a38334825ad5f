"""What adaptation learns of an unlabelled target before it trains, and its check afterwards."""

import dataclasses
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
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import network
from jaxsz.runs.network import with_gain
from jaxsz.runs.scorers import place
from jaxsz.training.domains import TARGET_STATISTICS, for_target
from jaxsz.training.experiment import Experiment
from jaxsz.training.guesses import each_patient, guess_classes, odds_by_bands
from jaxsz.training.length import validation_size
from jaxsz.training.scoring import EachNetwork
from jaxsz.training.site_statistics import target_statistics

logger = logging.getLogger(__name__)

_LEAST_BALANCE = 0.25
_LEAST_AGREEMENT = 0.7
_MOST_LOSS = 0.1


def study_target(config: Config, experiment: Experiment, weights: Tree) -> tuple[Experiment, Tree]:
    """Adds the guessed classes to `experiment`, and the target's own statistics to `weights`."""
    assert experiment.target is not None
    task, share = experiment.tasks[0], config.adapt.seizure_share
    if config.adapt.statistics:
        statistics = target_statistics(config, experiment, weights, is_mixed(task, share))
        weights = with_gain(weights, 1) | {TARGET_STATISTICS: statistics}
        logger.info(
            "The new run multiplies its EEG by %.2g, which brings %s to the source's size. Use it "
            "on that site only.",
            network.gain_of(for_target(weights)),
            experiment.target_name,
        )
    stage = _guessing_stage(network.build_model(config, experiment.spec), weights)
    logits = _logits(config, experiment, for_target(weights), experiment.target, stage).mean(1)
    # Without the anchor only the guard reads the guesses, and it asks how the network has moved.
    asks_bands = config.adapt.bands and config.adapt.anchor and can_detect(task)
    opinions = [odds_by_bands(experiment, config.seed)] if asks_bands else []
    guesses = guess_classes(
        task, share, logits, experiment.target, experiment.target_patients, opinions
    )
    return dataclasses.replace(experiment, target_guesses=guesses), weights


def _guessing_stage(model: Model, weights: Tree) -> str:
    """The first stage, if the later ones left it as it was, or else the finished model.

    HDN's first judges each segment alone. Its last looks back, so a mean over neighbours lags.
    """
    first, *later = model.stages()
    trained = set(weights["params"]) - set(first.frozen)
    return first.name if all(trained <= set(stage.frozen) for stage in later) else ""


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
        statistics = with_gain(source, 1)["batch_stats"] | source.get("batch_stats", {})
        own = {name: statistics[name] for name in adapted[TARGET_STATISTICS]}
        source = source | {"batch_stats": statistics, TARGET_STATISTICS: own}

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
        patients = list(each_patient(experiment.target_patients))
        for logits in new:
            agreement = mean_of_defined(_auroc(guesses[rows], logits[rows]) for rows in patients)
            if agreement is None or agreement >= _LEAST_AGREEMENT:
                yield None
            else:
                yield (
                    f"The adapted model {'flipped' if agreement < 0.5 else 'drifted'}: on the "
                    f"target, its AUROC against the guessed classes is {agreement:.2f}."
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


def _auroc(labels: np.ndarray, logits: np.ndarray) -> float | None:
    return macro_auroc(labels, softmax(logits.astype(np.float64)))


def _logits(
    config: Config, experiment: Experiment, weights: Tree, windows: Windows, stage: str = ""
) -> np.ndarray:
    """`[window, network, class]`, of the main task."""
    weights = {name: tree for name, tree in weights.items() if name != TARGET_STATISTICS}
    placement = place(config, len(jax.tree.leaves(weights)[0]))
    scorer = EachNetwork(config, experiment.spec, weights, placement)
    scorer.model = scorer.model.clone(stage=stage)
    return scorer.logits(windows, "Adapting")[experiment.tasks[0].name]
