"""Scores one configuration without any fold's test patients, and adds it to the ledger."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from experiments.segmenter import scores
from experiments.segmenter.scores import CHBMIT, RECIPE, SIENA, SITES
from jaxsz.evaluation.predictions import Predictions
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import Part, open_data
from jaxsz.runs.record import PREDICTIONS
from jaxsz.training.experiment import plan_experiment
from jaxsz.training.folders import digest
from jaxsz.training.single import train_run

LEDGER = Path(__file__).with_name("ledger.jsonl")
_LEFT_OUT = (*SITES, SIENA, SITES[0])
_SENSITIVITY = 0.8


def try_settings(data: Path, out: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Each fold trains without one site, and is scored on that and on its validation patients.

    The counts are those at the threshold that finds four in five of these patients' seizures.
    """
    config = load_recipe(RECIPE, {"data.validation_share": 0.2, **settings})
    paths, known, new = scores.corpora(data), [], []
    dataset = open_data(paths, config)
    for fold, site in enumerate(_LEFT_OUT):
        plan = plan_experiment(config, dataset, fold)
        there = {r.patient for r in dataset.recordings if r.corpus == site}
        whole = Part.whole(dataset, plan.tasks, plan.test.windows.windowing)
        plan = dataclasses.replace(
            plan,
            train=plan.train.of_patients(set(plan.train.patients) - there),
            test=whole.of_patients({*plan.validation.patients, *there} - {*plan.test.patients}),
        )
        trained = {key: value for key, value in settings.items() if not key.startswith("events.")}
        folder = out / digest(json.dumps(trained).encode()) / str(fold)
        if not (folder / PREDICTIONS).exists():
            train_run(config, plan, paths, folder)
        predictions = Predictions.read(folder / PREDICTIONS)
        known.append(scores.keeping(predictions, lambda truth, site=site: truth.corpus != site))
        new.append(scores.keeping(predictions, lambda truth, site=site: truth.corpus == site))
    for threshold in np.arange(0.98, 0, -0.01):
        totals = scores.counts(known, config.events, [threshold] * len(known))
        if (seizures := totals[CHBMIT] + totals[SIENA]).hits >= _SENSITIVITY * seizures.true:
            break
    outside = scores.counts(new, config.events, [threshold] * len(new))
    found = scores.headline(totals) | {
        "threshold": threshold,
        "seizures": seizures.true,
        "background hours": sum(totals[site].seconds for site in SITES) / 3600,
        **{f"{corpus} AUROC": scores.auroc(known, corpus) for corpus in (CHBMIT, SIENA)},
        **{f"{site} left out": scores.flagged(outside[site]) for site in SITES},
        f"{SIENA} left out": outside[SIENA].hits / outside[SIENA].true,
    }
    rounded = {name: round(float(value), 3) for name, value in found.items()}
    entry = {"stage": "recipe", "settings": dict(settings), "scores": rounded}
    with LEDGER.open("a") as ledger:
        ledger.write(json.dumps(entry) + "\n")
    return entry
