"""The contents of `metrics.json`: one set of predictions, or the mean of several folds."""

from collections.abc import Sequence

import numpy as np

from jaxsz.config.schema import Events
from jaxsz.evaluation.predictions import Predictions, can_detect
from jaxsz.evaluation.scoring import average_patients
from jaxsz.evaluation.thresholds import THRESHOLDS, event_counts, points_of
from jaxsz.evaluation.windows import (
    Metrics,
    auroc_interval,
    mean_of_defined,
    ratio,
    vote_metrics,
    window_metrics,
)

_TOTALS = {"count", "true", "hits", "false_alarms", "hours", "background_hours"}


def summarise(
    predictions: Predictions,
    rules: Events,
    threshold: float,
    *,
    points: list[Metrics] | None = None,
) -> Metrics:
    """Window, event and per-patient metrics, with the operating `points` if they are known.

    Window metrics use no smoothing.
    """
    task, *others = predictions.tasks
    labels, probabilities = predictions.labels[task.name], predictions.probabilities[task.name]
    thresholds = (threshold,) if points else (threshold, *THRESHOLDS)
    counts, *by_threshold = (
        event_counts(predictions, rules, thresholds) if predictions.has_events else [{}]
    )

    def scores_of(patients: list[str]) -> Metrics:
        own = np.isin(predictions.patient, patients)
        return {
            "window": window_metrics(labels[own], probabilities[own]),
            "event": average_patients(counts[patient] for patient in patients if patient in counts),
        }

    corpus_of = dict(sorted((truth.patient, truth.corpus) for truth in predictions.recordings))
    per_patient = {patient: scores_of([patient]) for patient in corpus_of}
    seizure_windows = np.isin(labels, task.seizure).sum()
    metrics = {
        "task": task.name,
        "classes": list(task.classes),
        "patients": len(per_patient),
        "seizure_share": ratio(seizure_windows, (labels >= 0).sum()) if task.seizure else None,
        "window": window_metrics(labels, probabilities)
        | {"auroc_interval": interval([predictions])},
        "event": average_patients(counts.values()),
        "per_corpus": {
            corpus: scores_of([patient for patient, own in corpus_of.items() if own == corpus])
            for corpus in sorted(set(corpus_of.values()))
        },
        "per_patient": per_patient,
    }
    if predictions.has_events:
        metrics["threshold"] = threshold
        metrics["operating_points"] = points or points_of(predictions, by_threshold)
    in_event = (labels >= 0) & (predictions.event >= 0)
    if task.seizure and not can_detect(task) and in_event.any():
        events = predictions.recording.astype(np.int64) << 32 | predictions.event
        metrics["vote"] = vote_metrics(events[in_event], labels[in_event], probabilities[in_event])
    if _one_label_a_recording(predictions.recording, labels):
        metrics["recording"] = vote_metrics(predictions.recording, labels, probabilities)
    for other in others:
        scored = window_metrics(
            predictions.labels[other.name], predictions.probabilities[other.name]
        )
        metrics["second_task"] = {"task": other.name, "classes": list(other.classes), **scored}
    return metrics


def interval(folds: Sequence[Predictions]) -> list[float] | None:
    """The bootstrap interval of the main task's AUROC, averaged over `folds`."""
    return auroc_interval(
        [
            (fold.patient, fold.labels[fold.tasks[0].name], fold.probabilities[fold.tasks[0].name])
            for fold in folds
        ]
    )


def average_folds(folds: Sequence[Metrics]) -> Metrics:
    """Means of scores and sums of counts, under the folds' own keys."""
    averaged: Metrics = {}
    for key in dict.fromkeys(key for fold in folds for key in fold):
        values = [fold[key] for fold in folds if fold.get(key) is not None]
        if not values:
            averaged[key] = None
        elif key in _TOTALS or key == "confusion":
            averaged[key] = np.sum(values, axis=0).tolist()
        elif key == "operating_points":
            averaged[key] = [average_folds(points) for points in zip(*values, strict=True)]
        elif isinstance(values[0], dict):
            averaged[key] = average_folds(values)
        elif isinstance(values[0], float) and len(set(values)) > 1:
            averaged[key] = mean_of_defined(values)
        else:
            averaged[key] = values[0]
    if timed := [fold for fold in folds if fold.get("time_flagged") is not None]:
        hours = [fold["background_hours"] for fold in timed]
        averaged["time_flagged"] = np.average([f["time_flagged"] for f in timed], 0, hours).item()
    return averaged


def _one_label_a_recording(recording: np.ndarray, labels: np.ndarray) -> bool:
    changes = (np.diff(labels) != 0) & (np.diff(recording) == 0)
    return len(labels) > 0 and bool((labels >= 0).all()) and not changes.any()
