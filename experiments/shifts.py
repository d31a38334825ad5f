"""Adaptation from one site to another, scored on target patients that it did not see.

The target's sorted patients are dealt into two halves, which make two folds: each is scored after
adapting to the other. The defaults were chosen by the first half's scores, so the second's are also
given alone.
"""

import csv
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsz
from experiments.claims import Row
from jaxsz.config.settings import REVERSAL_ALONE
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.windows import auroc
from jaxsz.runs.files import read_json
from jaxsz.runs.record import METRICS, PREDICTIONS
from jaxsz.training.guesses import each_patient

CHBMIT, SIENA = "chbmit-excerpts", "siena-excerpts"
SEEDS = range(6)
DRAWS = 1000
# The 14 pairs that both corpora can derive, so that no channel is missing on either side.
MONTAGE = "FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"
MIXED = {"adapt.seizure_share": 0.5}
FORMS: dict[str, dict[str, Any]] = {
    "no learning": {"train.learning_rate": 0.0},
    "no bands": {"adapt.bands": False},
    "no discriminator": {"adapt.strength": 0.0},
    "reversal alone": REVERSAL_ALONE,
}


class Fold(NamedTuple):
    """For each seed an adapted run and its rival, and the halves adapted to and scored."""

    pairs: list[tuple[jaxsz.Run, jaxsz.Run]]
    seen: Path
    unseen: Path


def between_corpora(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
        folds = list(_adapt(recipe, data / source, data / target, out, "adapted", MIXED))
        yield _compare(f"{recipe}, {source} → {target}", folds, _auroc)
        yield _compare("The second half alone", folds[:1], _auroc)


def controls(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """The adapted runs against as many steps on the source alone, and against target labels."""
    for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
        longer, labelled = [], []
        for fold in _adapt(recipe, data / source, data / target, out, "adapted", MIXED):
            longer.append(fold._replace(pairs=[]))
            labelled.append(fold._replace(pairs=[]))
            for adapted, run in fold.pairs:
                folder, again = run.path.parent, {"train.init": str(run.path)}
                further = jaxsz.train(adapted.config, data / source, folder / "longer", again)
                taught = jaxsz.train(run.config, fold.seen, folder / f"labelled-{fold.seen.name}")
                longer[-1].pairs.append((adapted, further))
                labelled[-1].pairs.append((adapted, taught))
        for name, folds in (("more steps", longer), ("the target's labels", labelled)):
            yield _compare(f"{recipe}, {source} → {target}, against {name}", folds, _auroc)


def parts(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """Adaptation with some of its parts left out, against the source model."""
    for name, settings in FORMS.items():
        for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
            folds = list(_adapt(recipe, data / source, data / target, out, name, MIXED | settings))
            yield _compare(f"{recipe}, {name}, {source} → {target}", folds, _auroc)


def to_background(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """One fold, with the default share. The source's seizures are its validation patients'."""
    fold = next(_adapt(recipe, data / SIENA, data / "background-iran", out, "background", {}))
    yield _compare(f"{recipe}, {SIENA} → Iran", [fold], _flagged)
    third_site = _halves(data / CHBMIT, out)[1]
    scores = {
        "false alarms": (lambda run: _evaluate(run, fold.unseen)[0], "{false_alarms}"),
        "the source's seizures": (lambda run: run.metrics["validation"], "{hits}/{true}"),
        "all of Siena's, as saved": (lambda run: _evaluate(run, data / SIENA)[0], "{hits}/{true}"),
        "CHB-MIT's seizures": (lambda run: _evaluate(run, third_site)[0], "{hits}/{true}"),
    }
    for name, (score, text) in scores.items():
        counts = [
            ", ".join(text.format(**score(run)["event"]) for run in runs)
            for runs in zip(*fold.pairs, strict=True)
        ]
        yield ["The same, by seed", name, *counts, ""]


def _adapt(
    recipe: str, source: Path, target: Path, out: Path, name: str, changes: Mapping[str, Any]
) -> Iterator[Fold]:
    """The adapted runs beside their sources, first for the fold that scores the second half."""
    halves = _halves(target, out)
    for seen, unseen in (halves, halves[::-1]):
        pairs = []
        for seed in SEEDS:
            folder = out / "adaptation" / recipe / f"{source.name}-{seed}"
            settings = {"seed": seed, "task": "detection", "montage": MONTAGE, "data.test_share": 0}
            run = jaxsz.train(recipe, source, folder / "source", settings)
            pairs.append((jaxsz.adapt(run, seen, folder / f"{name}-{seen.name}", changes), run))
        yield Fold(pairs, seen, unseen)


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
        run.evaluate(data, out=folder, include_seen=True)  # Only the source has such patients.
    return read_json(folder / METRICS), Predictions.read(folder / PREDICTIONS)


def _auroc(run: jaxsz.Run, predictions: Predictions, rows: np.ndarray) -> float | None:
    return auroc(predictions.labels["detection"][rows] == 1, predictions.seizure_probability[rows])


def _flagged(run: jaxsz.Run, predictions: Predictions, rows: np.ndarray) -> float:
    return (predictions.seizure_probability[rows] >= run.record.threshold).mean()


def _compare(name: str, folds: Sequence[Fold], measure: Callable[..., Any]) -> Row:
    """Means over folds and seeds, with a bootstrap over the seeds and each fold's patients."""
    scored = [
        [[(run, _evaluate(run, fold.unseen)[1]) for run in pair] for pair in fold.pairs]
        for fold in folds
    ]
    patients = [list(each_patient(pairs[0][0][1].patient)) for pairs in scored]

    def means(draw: Callable[[int], np.ndarray]) -> np.ndarray:
        seeds, scores = draw(len(SEEDS)), []
        for pairs, own in zip(scored, patients, strict=True):
            rows = np.concatenate([own[index] for index in draw(len(own))])
            scores += [[measure(*each, rows) for each in pairs[seed]] for seed in seeds]
        return np.mean(scores, 0)

    rng = np.random.default_rng(0)
    draws = np.array([means(lambda n: rng.integers(n, size=n)) for _ in range(DRAWS)])
    low, high = np.quantile(draws[:, 0] - draws[:, 1], [0.025, 0.975])
    after, before = means(np.arange)
    undone = [bool(run.metrics["adaptation_undone"]) for fold in folds for run, _ in fold.pairs]
    return [
        f"{name} (undone: {sum(undone)} of {len(undone)})",
        measure.__name__.strip("_"),
        f"{after:.3f}",
        f"{before:.3f}",
        f"{after - before:+.3f} ({low:+.3f} to {high:+.3f})",
    ]
