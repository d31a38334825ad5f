"""Event scores over a range of thresholds, and the choice of one."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from data_pipeline.errors import InputError
from jaxsz.config.schema import Events
from jaxsz.evaluation.events import Trace
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.scoring import Counts, average_patients, event_counter, sum_by_patient
from jaxsz.evaluation.windows import Metrics, ratio

logger = logging.getLogger(__name__)

THRESHOLDS = tuple(np.round(1 / (1 + np.exp(-np.arange(-6, 10.1, 0.5))), 5).tolist())
"""Even steps in log-odds, from 0.002 to 0.99995."""

EXPECTED_FALSE_ALARMS = 3
"""With fewer expected, even none observed would not bound the rate (the rule of three)."""

_BLOCK_SECONDS = 30
_FEWEST_MINUTES = 10
_FURTHEST_EXTRAPOLATION = 100


def event_counts(
    predictions: Predictions, rules: Events, thresholds: tuple[float, ...]
) -> list[dict[str, Counts]]:
    """For each threshold, each patient's counts over the labelled recordings."""
    counts: list[list[tuple[str, Counts]]] = [[] for _ in thresholds]
    for index, truth in enumerate(predictions.recordings):
        if truth.events is None:
            continue
        trace, count = predictions.trace(index, rules), event_counter(truth.events, truth.duration)
        scored: dict[tuple[tuple[int, int], ...], Counts] = {}  # Most thresholds cut the same.
        for found, threshold in zip(counts, thresholds, strict=True):
            spans = tuple(trace.spans(threshold))
            if spans not in scored:
                scored[spans] = count([trace.event(*span) for span in spans])
            found.append((truth.patient, scored[spans]))
    return [sum_by_patient(found) for found in counts]


def operating_points(predictions: Predictions, rules: Events) -> list[Metrics]:
    """Event scores at each of `THRESHOLDS`, with the share of windows above it."""
    return points_of(predictions, event_counts(predictions, rules, THRESHOLDS))


def points_of(predictions: Predictions, by_threshold: list[dict[str, Counts]]) -> list[Metrics]:
    task = predictions.tasks[0]
    labels, scores = predictions.labels[task.name], predictions.seizure_probability
    is_seizure, scores = np.isin(labels[labels >= 0], task.seizure), scores[labels >= 0]
    points = []
    for threshold, counts in zip(THRESHOLDS, by_threshold, strict=True):
        flagged = scores >= threshold
        window_f1 = ratio(2 * (flagged & is_seizure).sum(), flagged.sum() + is_seizure.sum())
        scored = average_patients(counts.values())
        points.append({"threshold": threshold, **scored, "window_f1": window_f1})
    return points


def plausible_points(points: list[Metrics]) -> list[Metrics]:
    """The operating points that window F1 does not rule out.

    Any overlap is a hit, so on short recordings an alarm that never ends can have the best
    event F1. Thresholds with under half of the best window F1 are therefore passed over.
    """
    floor = max(point["window_f1"] or 0 for point in points) / 2
    return [point for point in points if (point["window_f1"] or 0) >= floor]


def best_threshold(points: list[Metrics]) -> float:
    """The plausible threshold with the highest event F1."""
    return max(
        plausible_points(points),
        key=lambda p: (round(p["f1"] or 0, 6), p["window_f1"] or 0, -abs(p["threshold"] - 0.5)),
    )["threshold"]


def choose_threshold(points: list[Metrics], rules: Events) -> tuple[float, str]:
    """A run's threshold from its validation scores, and a sentence on how it was chosen."""
    rate = rules.false_alarms_per_day
    hours = points[0]["background_hours"] if points else 0.0
    held = f"{hours:.1f} h of seizure-free validation EEG"
    if points and not rate:
        caveat = ", which is too little to hold an alarm rate" if hours < _hours_to_tell(24) else ""
        return best_threshold(points), f"The threshold had the best event F1, with {held}{caveat}."
    if not rate:
        return rules.threshold, ""
    if hours < _hours_to_tell(rate):
        return rules.threshold, (
            f"The threshold is the setting events.threshold={rules.threshold:g}: {held} is too "
            f"little to choose one for {rate:g} false alarms a day, which takes "
            f"{_hours_to_tell(rate):.1f} h."
        )
    # An alarm that never ends counts once, so the lowest thresholds can keep to any rate.
    lowest = plausible_points(points)[0]["threshold"]
    keeping = _keeping_to(rate, [point for point in points if point["threshold"] >= lowest])
    if keeping is None:
        return best_threshold(points), (
            f"No threshold kept to {rate:g} false alarms a day on {held}, so the threshold is "
            "the one with the best event F1."
        )
    return keeping, f"The threshold kept to {rate:g} false alarms a day on {held}."


def threshold_for(points: list[Metrics], false_alarms_per_day: float) -> float:
    """The lowest threshold that, like all above it, keeps to the rate on the validation data."""
    hours, needed = points[0]["hours"] if points else 0.0, _hours_to_tell(false_alarms_per_day)
    if hours < needed:
        raise InputError(
            f"The run's validation recordings last {hours:.1f} h, too short to support "
            f"{false_alarms_per_day:g} false alarms a day, which takes {needed:.1f} h. Ask for a "
            "higher rate, give seizure-free EEG of your own with --background, or give a threshold."
        )
    if (chosen := _keeping_to(false_alarms_per_day, points)) is None:
        raise InputError(
            f"No threshold keeps to {false_alarms_per_day:g} false alarms a day on the run's "
            f"validation recordings; the fewest is {points[-1]['false_alarms_per_day']:.1f}."
        )
    return chosen


def threshold_from_background(traces: Sequence[Trace], false_alarms_per_day: float) -> float:
    """The threshold at which EEG like these seizure-free recordings would alarm at the rate.

    Minutes hold few alarms or none, so the highest log-odds of each half minute stand in. The top
    quarter of these is taken to fall off exponentially, and is followed up to the rate.
    """
    blocks = [peak for trace in traces for peak in _peaks(trace)]
    minutes = len(blocks) * _BLOCK_SECONDS / 60
    counted = 60 * _hours_to_tell(false_alarms_per_day)
    if minutes < (needed := max(counted / _FURTHEST_EXTRAPOLATION, _FEWEST_MINUTES)):
        raise InputError(
            f"{minutes:.1f} min of seizure-free EEG is too little to tell a threshold for "
            f"{false_alarms_per_day:g} false alarms a day. Give {math.ceil(needed)} min or more"
            f"{'' if needed == _FEWEST_MINUTES else ', or ask for a higher rate'}."
        )
    peaks = np.sort(logit(np.clip(blocks, 1e-12, 1 - 1e-12)))[::-1]
    allowed, tail = false_alarms_per_day * minutes / (24 * 60), len(peaks) // 4
    if minutes >= counted:
        return float(expit(peaks[min(int(allowed), len(peaks) - 1)] + 1e-6))
    logger.warning(
        "%.0f min of EEG can only suggest a threshold for %g false alarms a day; counting them "
        "takes %.1f h. It holds for no state that the EEG lacks, such as sleep.",
        minutes,
        false_alarms_per_day,
        counted / 60,
    )
    return float(expit(peaks[tail] + (peaks[:tail].mean() - peaks[tail]) * np.log(tail / allowed)))


def _peaks(trace: Trace) -> list[float]:
    count = max(round((trace.ends - trace.starts).sum() / _BLOCK_SECONDS), 1)
    return [block.max() for block in np.array_split(trace.smoothed, min(count, len(trace.starts)))]


def _hours_to_tell(false_alarms_per_day: float) -> float:
    if not 0 < false_alarms_per_day < math.inf:
        raise InputError(f"{false_alarms_per_day} false alarms a day: the rate must be above 0.")
    return 24 * EXPECTED_FALSE_ALARMS / false_alarms_per_day


def _keeping_to(false_alarms_per_day: float, points: list[Metrics]) -> float | None:
    chosen = None
    for point in reversed(points):
        if point["false_alarms_per_day"] > false_alarms_per_day:
            break
        chosen = point["threshold"]
    return chosen
