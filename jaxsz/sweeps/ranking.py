"""From the runs of a sweep to its `metrics.json`. Only validation scores decide an order."""

import logging
import math
from collections.abc import Mapping, Sequence

from data_pipeline.errors import InputError
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.summary import average_folds, interval
from jaxsz.evaluation.windows import Metrics
from jaxsz.runs import record
from jaxsz.runs.files import read_json
from jaxsz.sweeps import scores
from jaxsz.sweeps.definition import Definition, Trial
from jaxsz.sweeps.difference import paired_difference
from jaxsz.sweeps.ledger import BEST, Ledger, RunId

logger = logging.getLogger(__name__)

_FACTS = (
    "corpus",
    "simulated",
    "has_patient_ids",
    "split",
    "model",
    "recipe",
    "task",
    "adapted_to",
)


def rank(definition: Definition, ledger: Ledger, trials: Mapping[int, Trial]) -> Metrics:
    finished = {
        RunId(number, repeat): read_json(ledger.run_folder(RunId(number, repeat)) / record.METRICS)
        for number in trials
        for repeat, outcome in enumerate(ledger.outcomes(number))
        if outcome and outcome["status"] == "finished"
    }
    measure = scores.usable_measure(
        definition.rank_by, [m["validation"] for m in finished.values()]
    )
    rows = [_row(trial, ledger, finished, measure) for trial in trials.values()]
    ranked = [row for row in rows if row["status"] == "finished"]
    if not ranked:
        raise InputError(
            f"No trial of {ledger.folder} finished. {trials[rows[0]['trial']]}: "
            f"{rows[0]['reason']} Change the settings, and choose a new --out."
        )
    if measure != definition.rank_by:
        logger.warning("No run has a %s, so the ranking is by %s.", definition.rank_by, measure)
    ranked.sort(key=lambda row: (-_merit(row["validation"], measure), row["trial"]))
    for place, row in enumerate(ranked, 1):
        row["rank"] = place
    _compare(definition, trials, ranked)

    winner, numbers = ranked[0], sorted(row["trial"] for row in ranked)
    chosen = _choose_in_each_split(definition, numbers, finished, measure)
    honest = average_folds([finished[run] for run in chosen])
    predictions = [Predictions.read(ledger.run_folder(run) / record.PREDICTIONS) for run in chosen]
    splits = dict.fromkeys(repeat.split for repeat in definition.repeats)
    return {
        "kind": "sweep",
        "description": definition.description,
        **{key: finished[RunId(winner["trial"], 0)][key] for key in _FACTS},
        "shares_patients": any(metrics["shares_patients"] for metrics in finished.values()),
        "rank_by": measure,
        "control": definition.control,
        "splits": [{"seed": seed, "fold": fold} for seed, fold in splits],
        "initialisations": len(definition.repeats) // len(splits),
        "varied": list(dict.fromkeys(key for trial in trials.values() for key in trial.settings)),
        "best": {"trial": winner["trial"], "name": winner["name"], "run": BEST},
        "test_helped_choose": _test_helped_choose(ledger, list(finished)),
        "chosen_in_split": [run.trial for run in chosen[:: len(chosen) // len(splits)]],
        "patients": len(honest["per_patient"]),
        "seizure_share": honest["seizure_share"],
        **(scores.combine([finished[run] for run in chosen], measure) or {}),
        "window": honest["window"] | {"auroc_interval": interval(predictions)},
        "event": honest["event"],
        "per_patient": honest["per_patient"],
        "trials": ranked + [row for row in rows if row["status"] != "finished"],
    }


def _merit(combined: Metrics | None, measure: str) -> float:
    score = combined["score"] if combined else None
    return -math.inf if score is None else scores.merit(score, measure)


def _row(trial: Trial, ledger: Ledger, finished: Mapping[RunId, Metrics], measure: str) -> Metrics:
    outcomes = ledger.outcomes(trial.number)
    ended = [outcome for outcome in outcomes if outcome]
    worst = next((outcome for outcome in ended if outcome["status"] != "finished"), ended[0])
    runs = [run for i in range(len(outcomes)) if (run := RunId(trial.number, i)) in finished]
    return {
        "trial": trial.number,
        "rank": None,
        "name": trial.name,
        "recipe": trial.recipe,
        "model": trial.config.model["name"],
        "task": finished[runs[0]]["task"] if runs else None,
        "settings": trial.settings,
        "status": worst["status"],
        "reason": worst.get("reason"),
        "runs": [ledger.run_folder(run).relative_to(ledger.folder).as_posix() for run in runs],
        "validation": scores.combine([finished[run]["validation"] for run in runs], measure),
        "test": scores.combine([finished[run] for run in runs], measure),
        "target": scores.combine([each["target"] for each in ended if "target" in each], measure),
        "difference": None,
    }


def _compare(definition: Definition, trials: Mapping[int, Trial], ranked: list[Metrics]) -> None:
    """Gives each finished trial its test score's difference from the control's."""
    control = next((row for row in ranked if row["trial"] == definition.control), None)
    if control is None:
        logger.warning(
            "Trial %d did not finish, so nothing is compared with it. Give control=%d or another.",
            definition.control,
            ranked[0]["trial"],
        )
        return
    splits, folds = [repeat.split for repeat in definition.repeats], definition.folds
    share = 1 / folds if folds > 1 else trials[definition.control].config.data.test_share
    for row in ranked:
        if row is not control and row["task"] == control["task"]:
            scores = row["test"]["scores"], control["test"]["scores"]
            row["difference"] = paired_difference(*scores, splits, share)


def _choose_in_each_split(
    definition: Definition, numbers: Sequence[int], finished: Mapping[RunId, Metrics], measure: str
) -> list[RunId]:
    """For each split, the runs of the trial that did best on that split's validation patients."""
    splits: dict[tuple[int, int | None], list[int]] = {}
    for index, repeat in enumerate(definition.repeats):
        splits.setdefault(repeat.split, []).append(index)

    def merit(runs: list[RunId]) -> float:
        validations = [finished[run]["validation"] for run in runs]
        return _merit(scores.combine(validations, measure), measure)

    contests = [[[RunId(n, i) for i in indices] for n in numbers] for indices in splits.values()]
    return [run for contest in contests for run in max(contest, key=merit)]


def _test_helped_choose(ledger: Ledger, runs: Sequence[RunId]) -> bool:
    """Whether any run was validated on a patient that any run was tested on."""
    parts = [read_json(ledger.run_folder(run) / record.RECORD)["patients"] for run in runs]
    validated = {patient for part in parts for patient in part["validation"]}
    return any(patient in validated for part in parts for patient in part["test"])
