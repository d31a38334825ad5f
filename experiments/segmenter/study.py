"""The tables of docs/models/segmenter.md. Each public method yields one, its header first."""

import csv
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from scipy.special import expit

import jaxsz
from data_pipeline.sampling.tasks import DETECTION
from data_pipeline.simulate import write_corpus
from experiments.segmenter import scores, trees
from experiments.segmenter.scores import CHBMIT, EXCERPTS, FOLDS, RECIPE, SIENA, SITES
from jaxsz.config.schema import Events
from jaxsz.evaluation.predictions import Predictions
from jaxsz.evaluation.scoring import Counts, count_events
from jaxsz.evaluation.thresholds import threshold_from_background
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import Part, open_data, windowing
from jaxsz.runs.record import PREDICTIONS

Rows = Iterator[Sequence[str]]

_RACE = ("Model", "Found", "False alarms", "After, %", "Siena free, %", "AUROC, CHB-MIT", "Siena")
_CLIP_SECONDS = 35  # The median of the files that hold a seizure.
_FITTING_MINUTES, _FITTED_RATE = 30, 8.0


@dataclass(frozen=True)
class Study:
    data: Path
    out: Path
    seeds: range

    def folds(self) -> Rows:
        """The segmenter at each fold's own threshold."""
        yield _RACE
        yield self._cross_validated(RECIPE)

    def rivals(self) -> Rows:
        """On the same folds: `detector` at its own thresholds, and the trees at several."""
        yield _RACE
        yield self._cross_validated("detector")
        forests = [self._forests(seed) for seed in self.seeds]
        for threshold in (0.3, 0.5, 0.7, 0.85):
            results = [
                _race_row(scores.counts(tested, trees.RULES, [threshold] * FOLDS), tested, excerpts)
                for tested, excerpts in forests
            ]
            yield (f"trees at {threshold}", *_spreads(results, (0, 1, 1, 1, 3, 3)))

    def curve(self) -> Rows:
        """The same test patients at other thresholds. Nothing is chosen from this."""
        yield ("Threshold", "Found", "False alarms", "After, %")
        rules = load_recipe(RECIPE).events
        for threshold in (0.5, 0.6, 0.7, 0.8, 0.9):
            results = [
                scores.headline(scores.counts(self._tested(seed), rules, [threshold] * FOLDS))
                for seed in self.seeds
            ]
            yield (str(threshold), *_spreads([list(r.values()) for r in results], (0, 1, 1)))

    def corpora(self) -> Rows:
        """Each corpus of the folds apart, and then when training has not seen it."""
        yield (
            "Corpus",
            "In training",
            "Hours",
            "Seizures",
            "Found",
            "False alarms",
            "Flagged, %",
            "Delay, s",
        )
        config = load_recipe(RECIPE)
        within = [
            scores.counts(self._tested(seed), config.events, self._thresholds(seed))
            for seed in self.seeds
        ]
        for corpus in scores.CORPORA:
            yield (corpus, "yes", *_corpus_row([totals[corpus] for totals in within]))
        for corpus in (SIENA, *SITES):
            runs = [self._without(corpus, seed) for seed in self.seeds]
            own = [
                _total(self._evaluate(r, corpus), config.events, r.record.threshold) for r in runs
            ]
            yield (corpus, "no", *_corpus_row(own))

    def edges(self) -> Rows:
        """Test background in place, and cut into files as short as the seizures' are."""
        yield ("Background", "Windows over the threshold, %", "Mean log-odds")
        results = np.array([self._in_place_and_cut(run) for run in self._runs(RECIPE, 0)], object)
        threshold = np.mean(self._thresholds(0))
        for name, odds in zip(("In place", f"Cut to {_CLIP_SECONDS} s"), results.T, strict=True):
            odds = np.concatenate(odds)
            yield (name, f"{100 * np.mean(expit(odds) >= threshold):.2f}", f"{odds.mean():.2f}")

    def thresholds(self) -> Rows:
        """A threshold from a new site's first people, and its effect on the others."""
        yield (
            "Site",
            "Threshold",
            "Value",
            "Hours",
            "Seizures",
            "Found",
            "False alarms",
            "Flagged, %",
            "Delay, s",
        )
        rules = load_recipe(RECIPE).events
        for corpus in (SIENA, *SITES):
            own, fitted = [], []
            for seed in self.seeds:
                run = self._without(corpus, seed)
                site = self._evaluate(run, corpus)
                given, files = _background_of_some(site, seed)
                traces = [site.trace(index, rules) for index in files]
                threshold = threshold_from_background(
                    traces, 24 if corpus == SIENA else _FITTED_RATE
                )
                for results, value in ((own, run.record.threshold), (fitted, threshold)):
                    results.append((value, _total(site, rules, value, without=given)))
            for name, results in (("its own", own), ("fitted", fitted)):
                values, totals = zip(*results, strict=True)
                yield (corpus, name, *_spreads(np.c_[list(values)], (2,)), *_corpus_row(totals))

    def tuning(self) -> Rows:
        """A model that has not seen Siena, fine-tuned on three of its patients."""
        yield (
            "Model",
            "Hours",
            "Seizures",
            "Found",
            "False alarms",
            "Flagged, %",
            "Delay, s",
            "AUROC",
            "Iran flagged, %",
        )
        rules, rows = load_recipe(RECIPE).events, {"before": [], "after": []}
        for seed in self.seeds:
            first = self._without(SIENA, seed)
            settings = {"train.init": str(first.path), "data.test_share": 0.6, "seed": seed}
            folder = self.out / "tuned" / str(seed)
            tuned = jaxsz.train(
                "segmenter-tune", self.data / SIENA, folder, settings | {"candidates": {}}
            )
            seen = {*tuned.record.patients["train"], *tuned.record.patients["validation"]}
            for name, run in (("before", first), ("after", tuned)):
                site, iran = self._evaluate(run, SIENA), self._evaluate(run, SITES[1], seen=True)
                if name == "before":
                    site = scores.keeping(site, lambda truth, seen=seen: truth.patient not in seen)
                totals = [_total(each, rules, run.record.threshold) for each in (site, iran)]
                rows[name].append((totals[0], [scores.auroc([site]), scores.flagged(totals[1])]))
        for name, results in rows.items():
            totals, others = zip(*results, strict=True)
            yield (name, *_corpus_row(totals), *_spreads(others, (3, 1)))

    def channels(self) -> Rows:
        """Whether the pretrained model names the focus of simulated seizures."""
        corpus = self.out / "simulated"
        if not (corpus / "manifest.csv").exists():
            write_corpus(
                corpus, patients=8, recordings=1, minutes=30, seizures_per_hour=12, seed=12
            )
        detect = functools.cache(lambda file: jaxsz.load("pretrained").detect(corpus / file).events)
        seizures = csv.DictReader((corpus / "seizures.csv").read_text().splitlines())
        focal, named = [seizure for seizure in seizures if seizure["focus"] != "FZ"], []
        for seizure in focal:
            onset, seconds = float(seizure["onset"]), float(seizure["duration"])
            found = [
                e for e in detect(seizure["file"]) if e.onset < onset + seconds and e.end > onset
            ]
            named += [[seizure["focus"] in c.split("-") for c in e.channels] for e in found[:1]]
        yield ("Simulated focal seizures", "Found", "Focus in the first channel", "In any named")
        yield tuple(
            map(str, (len(focal), len(named), sum(n[0] for n in named), sum(map(any, named))))
        )

    def _cross_validated(self, recipe: str) -> Sequence[str]:
        rules, results = load_recipe(recipe).events, []
        for seed in self.seeds:
            runs = self._runs(recipe, seed)
            tested = [Predictions.read(run.path / PREDICTIONS) for run in runs]
            totals = scores.counts(tested, rules, [run.record.threshold for run in runs])
            results.append(_race_row(totals, tested, [self._evaluate(r, EXCERPTS) for r in runs]))
        return (recipe, *_spreads(results, (0, 1, 1, 1, 3, 3)))

    def _runs(self, recipe: str, seed: int) -> list[jaxsz.Run]:
        folder = self.out / recipe / str(seed)
        if not (folder / "metrics.json").exists():
            jaxsz.crossval(recipe, scores.corpora(self.data), folder, {"seed": seed})
        return [jaxsz.load(folder / f"fold-{fold}") for fold in range(FOLDS)]

    def _tested(self, seed: int) -> list[Predictions]:
        return [Predictions.read(run.path / PREDICTIONS) for run in self._runs(RECIPE, seed)]

    def _thresholds(self, seed: int) -> list[float]:
        return [run.record.threshold for run in self._runs(RECIPE, seed)]

    def _without(self, corpus: str, seed: int) -> jaxsz.Run:
        folder, settings = self.out / f"without-{corpus}" / str(seed), {"data.test_share": 0}
        if (folder / "metrics.json").exists():
            return jaxsz.load(folder)
        others = scores.corpora(self.data, corpus)
        return jaxsz.train(RECIPE, others, folder, settings | {"seed": seed})

    def _evaluate(self, run: jaxsz.Run, corpus: str, *, seen: bool = False) -> Predictions:
        folder = self.out / "evaluations" / run.path.relative_to(self.out) / corpus
        if not (folder / PREDICTIONS).exists():
            run.evaluate(self.data / corpus, out=folder, include_seen=seen)
        return Predictions.read(folder / PREDICTIONS)

    @functools.cached_property
    def _tree_features(self) -> list[trees.Trees]:
        datasets = [scores.corpora(self.data), self.data / EXCERPTS]
        return [
            trees.Trees(
                Part.whole(open_data(data, load_recipe(RECIPE)), (DETECTION,), trees.WINDOWS),
                self.out / f"tree-features-{index}.npy",
            )
            for index, data in enumerate(datasets)
        ]

    def _forests(self, seed: int) -> tuple[list[Predictions], list[Predictions]]:
        """On the very patients that the segmenter's folds trained and were tested on."""
        (features, excerpts), on_test, on_excerpts = self._tree_features, [], []
        for run in self._runs(RECIPE, seed):
            forest, test = (
                features.fit(run.record.patients["train"], seed),
                run.record.patients["test"],
            )
            on_test.append(features.predict(forest, test))
            on_excerpts.append(
                excerpts.predict(forest, [p.removeprefix(f"{CHBMIT}/") for p in test])
            )
        return on_test, on_excerpts

    def _in_place_and_cut(self, run: jaxsz.Run) -> tuple[np.ndarray, np.ndarray]:
        dataset = open_data(scores.corpora(self.data), run.config)
        people = [p for p in run.record.patients["test"] if p.startswith(SITES)]
        windows = (
            Part.whole(dataset, (DETECTION,), windowing(run.config)).of_patients(people).windows
        )
        grid, length = windows.grid, _CLIP_SECONDS * round(dataset.sfreq)
        whole = (windows.start % length == 0) & (
            windows.start + length <= dataset.pieces.length[windows.piece]
        )
        eeg, mask = dataset.read(
            windows.piece[whole], windows.start[whole], grid._replace(length=length)
        )
        cut = np.pad(
            eeg[:, grid.before : -grid.after],
            [(0, 0), (grid.before, grid.after), (0, 0)],
            "reflect",
        )
        model, variables = run.network()
        logits = [jax.jit(model.apply)(variables, x, mask).logits["detection"] for x in (eeg, cut)]
        return np.diff(logits[0]).ravel(), np.diff(logits[1]).ravel()


def _background_of_some(site: Predictions, seed: int) -> tuple[set[str], list[int]]:
    """People drawn at random until half an hour is reached, or half of them, and their files."""
    people = np.random.default_rng(seed).permutation(sorted({r.patient for r in site.recordings}))
    given, files = set(), []
    for person in people[: len(people) // 2]:
        if sum(site.recordings[index].duration for index in files) < 60 * _FITTING_MINUTES:
            given.add(person)
            files += [
                i for i, r in enumerate(site.recordings) if r.patient == person and not r.events
            ]
    return given, files


def _total(
    site: Predictions, rules: Events, threshold: float, without: Iterable[str] = ()
) -> Counts:
    each = (
        count_events(truth.events, site.trace(index, rules).events(threshold), truth.duration)
        for index, truth in enumerate(site.recordings)
        if truth.patient not in without
    )
    return sum(each, Counts())


def _race_row(
    totals: dict[str, Counts], tested: Sequence[Predictions], excerpts: Sequence[Predictions]
) -> list[float]:
    aurocs = scores.auroc(excerpts), scores.auroc(tested, SIENA)
    return [*scores.headline(totals).values(), scores.flagged(totals[f"{SIENA} free"]), *aurocs]


def _corpus_row(seeds: Sequence[Counts]) -> list[str]:
    results = [
        (
            c.seconds / 3600,
            c.true,
            c.hits,
            c.false,
            scores.flagged(c),
            np.median(c.delays or np.nan),
        )
        for c in seeds
    ]
    return _spreads(results, (1, 0, 1, 1, 1, 0))


def _spreads(seeds: Sequence[Sequence[float]], digits: Sequence[int]) -> list[str]:
    """Each column's mean over the seeds, and its range where they differ."""
    cells = []
    for column, n in zip(np.transpose(seeds), digits, strict=True):
        mean, low, high = (f"{of(column):.{n}f}" for of in (np.mean, np.min, np.max))
        cells.append("–" if mean == "nan" else mean if low == high else f"{mean} ({low}–{high})")
    return cells
