"""How long a run is, how much of its data it sees, and how much validation it can afford.

All of it is counted in windows and never timed, so that a resumed run ends as an unbroken one.
"""

import logging
import math

import numpy as np

from jaxsz.config import Config
from jaxsz.training.experiment import Experiment

logger = logging.getLogger(__name__)

_TRAINED_PER_VALIDATED = 10
_MOST_EVALUATIONS, _LEAST_INTERVAL = 100, 100
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 256, 4096
_SMALL_SHARE = 0.1


def windows_per_step(config: Config) -> int:
    """Epochs and the share seen follow from this."""
    train = config.train
    return train.batch_size * max(round(train.strip_seconds / config.data.stride_seconds), 1)


def total_steps(config: Config, experiment: Experiment) -> int:
    """In an epoch, training draws as many windows as have a label."""
    drawn = config.train.epochs * (experiment.train.main_labels >= 0).sum()
    return math.ceil(drawn / windows_per_step(config)) or config.train.steps


def share_seen(config: Config, experiment: Experiment) -> float:
    """The share of the labelled training windows that are drawn at least once."""
    labels, drawn = experiment.train.main_labels, _drawn(config, experiment)
    counts = np.unique(labels[labels >= 0], return_counts=True)[1]
    decks = counts if config.train.balanced else counts.sum(keepdims=True)
    return float(np.minimum(decks, drawn / len(decks)).sum() / decks.sum())


def evaluation_interval(config: Config, experiment: Experiment) -> int:
    """A long run has 100 evaluations, so that `train.patience` is a share of its length."""
    return config.train.eval_every or max(
        _LEAST_INTERVAL,
        math.ceil(total_steps(config, experiment) / _MOST_EVALUATIONS),
        math.ceil(_TRAINED_PER_VALIDATED * _SMALLEST_SAMPLE / config.train.batch_size),
    )


def validation_size(config: Config, experiment: Experiment) -> int:
    """One window for ten rows of training, which keeps validation under a tenth of the time."""
    steps = min(evaluation_interval(config, experiment), total_steps(config, experiment))
    affordable = steps * config.train.batch_size // _TRAINED_PER_VALIDATED
    chosen = min(max(affordable, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
    return config.train.validation_windows or chosen


def announce_length(config: Config, experiment: Experiment) -> None:
    labelled, share = (experiment.train.main_labels >= 0).sum(), share_seen(config, experiment)
    logger.info(
        "%s steps, or %.3g epoch(s), will see %.3g%% of the %s training windows.",
        f"{total_steps(config, experiment):,}",
        _drawn(config, experiment) / labelled,
        100 * share,
        f"{labelled:,}",
    )
    if share < _SMALL_SHARE and experiment.parent is None:
        logger.warning("Most of the data will go unused. To learn from it, set train.epochs=2.")


def _drawn(config: Config, experiment: Experiment) -> int:
    return total_steps(config, experiment) * windows_per_step(config)
