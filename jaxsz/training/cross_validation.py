"""One run for each fold, and the mean of their scores."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.summary import average_folds, interval
from jaxsz.evaluation.windows import Metrics
from jaxsz.parallel.hosts import from_primary, is_primary
from jaxsz.recipes import Recipe, load_recipe
from jaxsz.runs.files import open_folder, read_json, write_json
from jaxsz.runs.parts import Data
from jaxsz.runs.record import METRICS, PREDICTIONS
from jaxsz.training.experiment import choose_tasks, plan_experiment
from jaxsz.training.folders import claim
from jaxsz.training.single import open_inputs, origin_of, train_run

_SAME_IN_EVERY_FOLD = ("problems", "classes")


def crossval(
    recipe: Recipe,
    data: Data,
    out: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
) -> Metrics:
    """Trains the run `out/fold-K` for each fold, so that every patient is tested once.

    The arguments are those of `train`; the setting `folds` gives their number. Returns the
    contents of `out/metrics.json`.
    """
    config, folder = load_recipe(recipe, settings), open_folder(out)
    dataset, parent = open_inputs(config, data)
    tasks, first_record = choose_tasks(config, dataset), parent.record if parent else None
    experiment = plan_experiment(config, dataset, 0, tasks=tasks, parent=first_record)
    folders = [folder / f"fold-{fold}" for fold in range(config.folds)]
    with claim(folder, config, origin_of("crossval", dataset, parent)) as finished:
        for fold, run in enumerate(() if finished else folders):
            if fold:
                experiment = plan_experiment(
                    config, dataset, fold, tasks=tasks, parent=first_record
                )
            train_run(config, experiment, data, run, parent)
        if is_primary() and not finished:
            write_json(folder / METRICS, combine_folds(folders))
    return from_primary(lambda: read_json(folder / METRICS))


def combine_folds(runs: Sequence[Path]) -> Metrics:
    folds = [read_json(run / METRICS) for run in runs]
    metrics = average_folds(folds)
    metrics["kind"], choice = "crossval", folds[0].get("threshold_choice", "")
    for key in ("members", "threshold"):  # Each fold has its own.
        metrics.pop(key, None)
    metrics["threshold_choice"] = choice and f"In the first fold: {choice[0].lower()}{choice[1:]}"
    del metrics["validation"]["window"]["auroc_interval"]
    metrics["patients"] = len(metrics["per_patient"])
    metrics["window"]["auroc_interval"] = interval(
        [Predictions.read(r / PREDICTIONS) for r in runs]
    )
    metrics["folds"] = [
        {key: value for key, value in fold.items() if key not in _SAME_IN_EVERY_FOLD}
        for fold in folds
    ]
    return metrics
