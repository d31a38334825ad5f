"""Adaptation from one site to another, scored on target patients that it did not see.

The target's sorted patients are dealt into two halves, which make two folds: each is scored after
adapting to the other. The defaults were chosen by the first half's scores, so the second's are also
given alone.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsz
from experiments.claims import BACKGROUNDS, Row
from experiments.sites import MONTAGE, halves, planted, seizure_free
from jaxsz.config.settings import REVERSAL_ALONE
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.windows import auroc
from jaxsz.runs.files import read_json
from jaxsz.runs.record import METRICS, PREDICTIONS
from jaxsz.training.guesses import each_patient

CHBMIT, SIENA = "chbmit-excerpts", "siena-excerpts"
SEEDS = range(6)
DRAWS = 1000
MIXED = {"adapt.seizure_share": 0.5}
FORMS: dict[str, dict[str, Any]] = {
    "no learning": {"train.learning_rate": 0.0},
    "no bands": {"adapt.bands": False},
    "no discriminator": {"adapt.strength": 0.0},
    "reversal alone": REVERSAL_ALONE,
}
_MORE = {"polarity": 0.5, "mirror": 0.5, "drop_channels": 0.2, "stretch": 0.15, "noise": 5.0}
# What a user could try without the target's EEG. A random gain is aimed at the sites' amplitudes.
RIVALS: dict[str, dict[str, Any]] = {
    f"gain-{gain}-{name}-rate-{rate}-steps-{steps}": {
        **{f"augment.{key}": value for key, value in {"gain": gain, **more}.items()},
        "train.learning_rate": rate,
        "train.steps": steps,
    }
    for gain in (0.0, 0.3, 0.7, 1.2)
    for name, more in (("alone", {}), ("and-more", _MORE))
    for rate in (3e-4, 1e-3, 3e-3)
    for steps in (50, 150)
}
TUNING_SEEDS = 3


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
    """The adapted runs against tuned further steps on the source alone, and target labels."""
    for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
        folds = list(_adapt(recipe, data / source, data / target, out, "adapted", MIXED))
        best = max(RIVALS, key=lambda name: _tuning_score(folds[1], name))
        longer, labelled = [], []
        for fold in folds:
            longer.append(fold._replace(pairs=[(a, _further(a, b, best)) for a, b in fold.pairs]))
            labelled.append(fold._replace(pairs=[]))
            for adapted, run in fold.pairs:
                folder = run.path.with_name(f"labelled-{fold.seen.name}")
                labelled[-1].pairs.append((adapted, jaxsz.train(run.config, fold.seen, folder)))
        shift = f"{recipe}, {source} → {target}"
        yield _compare(f"{shift}, against further steps ({best})", longer, _auroc)
        yield _compare("The second half alone", longer[:1], _auroc)
        yield _compare(f"{shift}, against the target's labels", labelled, _auroc)


def parts(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """Adaptation with some of its parts left out, against the source model."""
    for name, settings in FORMS.items():
        for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
            folds = list(_adapt(recipe, data / source, data / target, out, name, MIXED | settings))
            yield _compare(f"{recipe}, {name}, {source} → {target}", folds, _auroc)


def without_seizures(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """With the default share, to a half's seizure-free files. The other half has real seizures."""
    for source, target in ((SIENA, CHBMIT), (CHBMIT, SIENA)):
        folds = list(_adapt(recipe, data / source, data / target, out, "background", {}))
        yield _compare(f"{recipe}, {source} → {target} without seizures", folds, _auroc)
        yield _compare("The second half alone", folds[:1], _auroc)
        yield from _counts(folds)


def to_background(recipe: str, data: Path, out: Path) -> Iterator[Row]:
    """The same, to sites that have no seizure. Those of other sites are planted in their EEG."""
    for target in BACKGROUNDS:
        folds = list(_adapt(recipe, data / SIENA, data / target, out, "background", {}))
        yield _compare(f"{recipe}, {SIENA} → {target}", folds, _flagged)
        yield from _counts(folds)
        for donor in (SIENA, CHBMIT):
            sums = [each._replace(unseen=planted(data / donor, each.unseen, out)) for each in folds]
            yield _compare(f"With {donor} planted", sums, _auroc)
            yield from _counts(sums)


def _adapt(
    recipe: str, source: Path, target: Path, out: Path, name: str, changes: Mapping[str, Any]
) -> Iterator[Fold]:
    """The adapted runs beside their sources, first for the fold that scores the second half.

    Unless `changes` gives a share of seizure, they adapt to the seizure-free files alone.
    """
    both = halves(target, out)
    for half, unseen in (both, both[::-1]):
        seen = half if "adapt.seizure_share" in changes else seizure_free(half, out)
        pairs = []
        for seed in SEEDS:
            folder = out / "adaptation" / recipe / f"{source.name}-{seed}"
            settings = {"seed": seed, "task": "detection", "montage": MONTAGE, "data.test_share": 0}
            run = jaxsz.train(recipe, source, folder / "source", settings)
            pairs.append((jaxsz.adapt(run, seen, folder / f"{name}-{seen.name}", changes), run))
        yield Fold(pairs, seen, unseen)


def _further(adapted: jaxsz.Run, source: jaxsz.Run, rival: str) -> jaxsz.Run:
    settings = RIVALS[rival] | {"train.init": str(source.path)}
    folder = source.path.with_name(f"further-{rival}")
    return jaxsz.train(adapted.config, source.record.data, folder, settings)


def _tuning_score(fold: Fold, rival: str) -> float:
    runs = [_further(*pair, rival) for pair in fold.pairs[-TUNING_SEEDS:]]
    return np.mean([_evaluate(run, fold.unseen)[0]["window"]["auroc"] for run in runs])


def _counts(folds: Sequence[Fold]) -> Iterator[Row]:
    """At each saved run's own threshold, in both folds together: the seeds' mean and range."""

    def count(seed: int, side: int) -> list[float]:
        events, flagged = Counter[str](), []
        for fold in folds:
            run = fold.pairs[seed][side]
            metrics, predictions = _evaluate(run, fold.unseen)
            events.update({key: metrics["event"][key] for key in ("hits", "true", "false_alarms")})
            flagged.append(_flagged(run, predictions, predictions.labels["detection"] == 0))
        found = 100 * events["hits"] / events["true"] if events["true"] else np.nan
        return [100 * np.mean(flagged), events["false_alarms"], found]

    counts = np.array([[count(seed, side) for seed in SEEDS] for side in (0, 1)])
    names = "% of background flagged", "false alarms", "% of seizures found"
    for index, name in enumerate(names):
        if not np.isnan(sides := counts[..., index]).any():
            texts = (f"{x.mean():.0f} ({x.min():.0f} to {x.max():.0f})" for x in sides)
            yield ["The same", name, *texts, ""]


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
