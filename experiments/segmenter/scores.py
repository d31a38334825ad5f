"""The corpora, and scores pooled over folds."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score

from jaxsz.config.schema import Events
from jaxsz.evaluation.predictions import Predictions, Truth
from jaxsz.evaluation.scoring import Counts, count_events

CHBMIT, SIENA, EXCERPTS = "chbmit-seizures", "siena-excerpts", "chbmit-excerpts"
SITES = ("background-malaysia", "background-iran", "background-guinea-bissau")
CORPORA = (CHBMIT, SIENA, *SITES)
RECIPE = "segmenter-small"
FOLDS = 5


def corpora(data: Path, without: str = "") -> list[Path]:
    return [data / name for name in CORPORA if name != without]


def counts(
    folds: Sequence[Predictions], rules: Events, thresholds: Sequence[float]
) -> dict[str, Counts]:
    """By corpus, and by "corpus free" for its files without a seizure."""
    totals: dict[str, Counts] = defaultdict(Counts)
    for fold, threshold in zip(folds, thresholds, strict=True):
        for index, truth in enumerate(fold.recordings):
            assert truth.events is not None
            events = fold.trace(index, rules).events(threshold)
            own = count_events(truth.events, events, truth.duration)
            totals[truth.corpus] += own
            if not truth.events:
                totals[f"{truth.corpus} free"] += own
    return totals


def flagged(own: Counts) -> float:
    """The percentage of seizure-free time."""
    return 100 * own.flagged / own.background


def headline(totals: dict[str, Counts]) -> dict[str, float]:
    return {
        "found": totals[CHBMIT].hits + totals[SIENA].hits,
        "false alarms": sum(totals[site].false for site in SITES),
        "after": flagged(totals[f"{CHBMIT} free"]),
    }


def auroc(folds: Sequence[Predictions], corpus: str | None = None) -> float:
    """Of windows before smoothing, as a mean over the folds that hold the corpus."""
    areas = []
    for fold in folds:
        own = np.array([corpus in (None, r.corpus) for r in fold.recordings])[fold.recording]
        if own.any():
            areas.append(
                roc_auc_score(fold.labels["detection"][own], fold.seizure_probability[own])
            )
    return float(np.mean(areas))


def keeping(predictions: Predictions, wanted: Callable[[Truth], bool]) -> Predictions:
    kept = np.array([wanted(truth) for truth in predictions.recordings])
    rows = kept[predictions.recording]
    return dataclasses.replace(
        predictions,
        recordings=tuple(t for t, keep in zip(predictions.recordings, kept, strict=True) if keep),
        recording=(np.cumsum(kept) - 1)[predictions.recording[rows]],
        onset=predictions.onset[rows],
        event=predictions.event[rows],
        labels={task: values[rows] for task, values in predictions.labels.items()},
        probabilities={task: values[rows] for task, values in predictions.probabilities.items()},
    )
