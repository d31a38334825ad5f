"""Trains the weights that `jaxsz detect pretrained` uses, and puts them into the package."""

import dataclasses
import shutil
from pathlib import Path

import jaxsz
from experiments.segmenter import scores
from experiments.segmenter.scores import CHBMIT, RECIPE, SIENA
from jaxsz.runs.files import write_json
from jaxsz.runs.record import CONFIG, METRICS, PRETRAINED, WEIGHTS

_SETTINGS = {
    "description": "Five small segmenters, trained on waking EEG. Not a medical device.",
    "data.test_share": 0,
    "data.validation_share": 0.01,
    "candidates.train.member": [0, 1, 2, 3, 4],
    "train.keep": "ensemble",
}


def ship(data: Path, out: Path) -> Path:
    """Only what holds on a user's machine is kept: no path, and no score without test patients."""
    run = jaxsz.train(RECIPE, scores.corpora(data), out / PRETRAINED, _SETTINGS)
    home = Path(jaxsz.__file__).with_name(PRETRAINED)
    # An id such as "p01" would pass for a user's own patient. Fingerprints still tell these.
    seen = [patient for patient in run.record.seen if patient.startswith((CHBMIT, SIENA))]
    dataclasses.replace(run.record, data=[], seen=seen, operating_points=[]).write(home)
    kept = ("kind", "recipe", "model", "trained_on", "context_seconds", "event_rules")
    write_json(home / METRICS, {key: run.metrics[key] for key in kept})
    for name in (CONFIG, WEIGHTS):
        shutil.copyfile(run.path / name, home / name)
    return home
