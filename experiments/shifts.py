"""Adaptation from one site to another, scored on target patients that it did not see.

The target's sorted patients are dealt into two halves. The defaults were chosen by the scores of
the first half. Here the first is the unlabelled target, and only the second is scored.
"""

import csv
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxsz
from experiments.claims import Row
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.windows import auroc
from jaxsz.recipes import load_recipe
from jaxsz.runs.files import read_json
from jaxsz.runs.record import METRICS, PREDICTIONS

CHBMIT, SIENA = "chbmit-excerpts", "siena-excerpts"
SEEDS = (0, 1, 2)
DRAWS = 1000
# The 14 pairs that both corpora can derive, so that no channel is missing on either side.
MONTAGE = "FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"

Pair = tuple[jaxsz.Run, jaxsz.Run]


def between_corpora(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    forms: dict[str, dict[str, Any]] = {"adapted": {}}
    if recipe.startswith("hdn"):
        forms["last-stage"] = {"adapt.stage": "last"}
        forms["statistics-alone"] = {"train.learning_rate": 0.0}
    for name, settings in forms.items():
        for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
            seen, unseen = _halves(data / target, out)
            changes = settings | {"adapt.seizure_share": 0.5}
            pairs = _adapt(recipe, data / source, seen, out, name, changes)
            yield _compare(f"{recipe}, {name}, {source} → {target}", pairs, unseen, _auroc)


def controls(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """The adapted runs against as many steps on the source alone, and against target labels."""
    for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
        seen, unseen = _halves(data / target, out)
        pairs = _adapt(recipe, data / source, seen, out, "adapted", {"adapt.seizure_share": 0.5})
        longer, labelled = [], []
        for adapted, run in pairs:
            folder, again = run.path.parent, {"train.init": str(run.path)}
            further = jaxsz.train(adapted.config, data / source, folder / "longer", again)
            longer.append((adapted, further))
            labelled.append((adapted, jaxsz.train(run.config, seen, folder / "labelled")))
        for name, each in (("more steps", longer), ("the target's labels", labelled)):
            yield _compare(f"{recipe}, {source} → {target}, against {name}", each, unseen, _auroc)


def unaided(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    seen, unseen = _halves(data / CHBMIT, out)
    settings = {
        "adapt": {"seizure_share": 0.5, "anchor": False, "statistics": False, "stage": "last"},
        "train.steps": 300,
        "train.learning_rate": load_recipe(recipe).train.learning_rate,
    }
    pairs = _adapt(recipe, data / SIENA, seen, out, "unaided", settings)
    yield _compare(f"{recipe}, reversal alone", pairs, unseen, _auroc)


def to_background(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """With the default share. The source's seizures are those of its validation patients."""
    seen, unseen = _halves(data / "background-iran", out)
    pairs = _adapt(recipe, data / SIENA, seen, out, "background", {})
    yield _compare(f"{recipe}, {SIENA} → Iran", pairs, unseen, _flagged)
    third_site = _halves(data / CHBMIT, out)[1]
    scores = {
        "false alarms": (lambda run: _evaluate(run, unseen)[0], "{false_alarms} in {hours:.1f} h"),
        "the source's seizures": (lambda run: run.metrics["validation"], "{hits}/{true}"),
        "CHB-MIT's seizures": (lambda run: _evaluate(run, third_site)[0], "{hits}/{true}"),
    }
    for name, (score, text) in scores.items():
        counts = [
            ", ".join(text.format(**score(run)["event"]) for run in runs)
            for runs in zip(*pairs, strict=True)
        ]
        yield ["The same, by seed", name, *counts, ""]


def _adapt(
    recipe: str, source: Path, target: Path, out: Path, name: str, changes: Mapping[str, Any]
) -> list[Pair]:
    """For each seed, the adapted run and its source."""
    pairs = []
    for seed in SEEDS:
        folder = out / "adaptation" / recipe / f"{source.name}-{seed}"
        settings = {"seed": seed, "task": "detection", "montage": MONTAGE, "data.test_share": 0}
        run = jaxsz.train(recipe, source, folder / "source", settings)
        pairs.append((jaxsz.adapt(run, target, folder / name, changes), run))
    return pairs


def _halves(corpus: Path, out: Path) -> list[Path]:
    with (corpus / "manifest.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    patients = sorted({row[1] for row in rows})
    folders = [out / "halves" / f"{corpus.name}-{half}" for half in ("first", "second")]
    for index, folder in enumerate(folders):
        if not (folder / "manifest.csv").exists():
            own = [row for row in rows if row[1] in patients[index::2]]
            for name, *_ in own:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(corpus / name, folder / name)
            with (folder / "manifest.csv").open("w", newline="") as file:
                csv.writer(file).writerows([header, *own])
    return folders


def _evaluate(run: jaxsz.Run, data: Path) -> tuple[dict[str, Any], Predictions]:
    folder = run.path.with_name(f"{run.path.name}-on-{data.name}")
    if not (folder / METRICS).exists():
        run.evaluate(data, out=folder)
    return read_json(folder / METRICS), Predictions.read(folder / PREDICTIONS)


def _auroc(run: jaxsz.Run, predictions: Predictions, rows: np.ndarray) -> float | None:
    return auroc(predictions.labels["detection"][rows] == 1, predictions.seizure_probability[rows])


def _flagged(run: jaxsz.Run, predictions: Predictions, rows: np.ndarray) -> float:
    return (predictions.seizure_probability[rows] >= run.record.threshold).mean()


def _compare(name: str, pairs: Sequence[Pair], data: Path, measure: Callable[..., Any]) -> Row:
    """The interval is from a bootstrap over both the patients and the seeds."""
    scored = [[(run, _evaluate(run, data)[1]) for run in pair] for pair in pairs]
    patient, rng = scored[0][0][1].patient, np.random.default_rng(0)
    patients = [np.flatnonzero(patient == each) for each in np.unique(patient)]

    def means(seeds: Sequence[int], drawn: Sequence[int]) -> np.ndarray:
        rows = np.concatenate([patients[index] for index in drawn])
        return np.mean([[measure(*each, rows) for each in scored[seed]] for seed in seeds], 0)

    sizes = len(pairs), len(patients)
    draws = np.array([means(*(rng.integers(n, size=n) for n in sizes)) for _ in range(DRAWS)])
    low, high = np.quantile(draws[:, 0] - draws[:, 1], [0.025, 0.975])
    after, before = means(*map(range, sizes))
    undone = sum(bool(adapted.metrics["adaptation_undone"]) for adapted, _ in pairs)
    return [
        f"{name} (undone: {undone} of {len(pairs)})",
        measure.__name__.strip("_"),
        f"{after:.3f}",
        f"{before:.3f}",
        f"{after - before:+.3f} ({low:+.3f} to {high:+.3f})",
    ]
