"""Guessed classes for the windows of an unlabelled target.

At a new site a model's threshold is off, and by another amount for each patient. Its order of one
patient's windows holds far better, so only that is used.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from data_pipeline.sampling.tasks import Task
from data_pipeline.signal.windows import Windows
from jaxsz.baselines.features import band_powers
from jaxsz.evaluation.predictions import can_detect
from jaxsz.runs.network import Batch
from jaxsz.runs.parts import patients_of
from jaxsz.runs.scorers import load_windows, map_batches
from jaxsz.training.experiment import Experiment

_NEIGHBOUR_SECONDS = 16.0
_FITTED_WINDOWS = 8192


def guess_classes(
    task: Task,
    share: float,
    logits: np.ndarray,
    windows: Windows,
    patients: np.ndarray,
    opinions: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Each window's likeliest class, given its neighbours and each patient's `share` of seizure.

    `opinions` are other log-odds of seizure, in any unit. Each counts as much as the `logits`.
    """
    smooth = _with_neighbours(logits, windows)
    if not can_detect(task):
        return smooth.argmax(1).astype(np.int32)
    seizure = np.isin(np.arange(len(task.classes)), task.seizure)
    own = np.logaddexp.reduce(logits[:, seizure], 1) - np.logaddexp.reduce(logits[:, ~seizure], 1)
    votes, is_seizure = np.stack([own, *opinions], 1), np.zeros(len(logits), bool)
    smooth_votes = _with_neighbours(votes, windows)
    for rows in each_patient(patients):
        spread = votes[rows].std(0)
        odds = (smooth_votes[rows] / np.where(spread > 0, spread, 1)).sum(1)
        is_seizure[rows[np.argsort(-odds)[: round(share * len(rows))]]] = True
    return np.where(seizure == is_seizure[:, None], smooth, -np.inf).argmax(1).astype(np.int32)


def odds_by_bands(experiment: Experiment, seed: int) -> np.ndarray:
    """The target's log-odds of seizure, up to a constant for each patient.

    A logistic regression learns how five band powers move within a patient of the source. No gain
    or filter changes that, so it errs at a new site where the network does not, and the reverse.
    """
    from sklearn.linear_model import LogisticRegression

    assert experiment.target is not None
    sample = experiment.train.balanced_sample(_FITTED_WINDOWS, seed)
    powers = _log_band_powers(sample.windows)
    for rows in each_patient(patients_of(experiment.dataset, sample.windows)):
        powers[rows] -= powers[rows].mean(0)
    fitted = LogisticRegression().fit(
        powers, np.isin(sample.main_labels, experiment.tasks[0].seizure)
    )
    return fitted.decision_function(_log_band_powers(experiment.target))


def each_patient(patients: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each."""
    order = np.argsort(patients, kind="stable")
    yield from np.split(order, np.unique(patients[order], return_index=True)[1][1:])


def _with_neighbours(values: np.ndarray, windows: Windows) -> np.ndarray:
    """A moving mean of `[window, column]` within each recording."""
    clock = windows.recording * (windows.onset.max() + _NEIGHBOUR_SECONDS) + windows.onset
    first = np.searchsorted(clock, clock - _NEIGHBOUR_SECONDS / 2)
    stop = np.searchsorted(clock, clock + _NEIGHBOUR_SECONDS / 2, "right")
    sums = np.pad(values.cumsum(0, np.float64), ((1, 0), (0, 0)))
    return (sums[stop] - sums[first]) / (stop - first)[:, None]


def _log_band_powers(windows: Windows) -> np.ndarray:
    """`[window, band]` without the context, as a mean over the channels present."""

    def mean(batch: Batch) -> np.ndarray:
        eeg, present = batch["eeg"].astype(np.float32).swapaxes(1, 2), batch["mask"][..., None]
        return np.log(band_powers(eeg, windows.source.sfreq)).mean(1, where=present)

    bare = dataclasses.replace(windows.windowing, before=0, after=0)
    load = load_windows(dataclasses.replace(windows, windowing=bare))
    return map_batches(mean, load, len(windows), "Adapting")
