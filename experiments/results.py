"""Prints the tables of docs/results.md.

    python experiments/results.py folds --data DATA --out DIR [RECIPE...]
    python experiments/results.py shuffled --data DATA --out DIR
    python experiments/results.py adaptation|controls|background|parts --data DATA --out DIR
    python experiments/results.py claims --data DATA --out DIR [CLAIM...]

DATA holds the excerpts, the backgrounds and bonn. Finished runs in DIR are reused.
"""

import argparse
import logging
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import jaxsz
from data_pipeline.corpora import read_corpus
from data_pipeline.files.recording import open_recording
from experiments import shifts
from experiments.claims import CLAIMS, HEADER
from experiments.sites import with_manifest
from jaxsz.parallel.process import tune_for_training

CORPORA = ("chbmit-excerpts", "siena-excerpts")
ADAPTED = ("hdn-small", "eegnet-small")
RECIPES = (
    *("detector", "eegnet", "tie-eegnet", "eegwavenet-small", "cestsenet-small", "dsmn-small"),
    *("crossmodal-small", "multiview-small", "stft-cnn-small", "hdn-small"),
    *("trees", "trees-context", "wavelet-trees", "wavelet-svm", "wavelet-logistic"),
    *("wavelet-ridge", "pca-svm", "pca-network", "fft-pca-svm", "stft-pca-svm", "stft-pca-network"),
)
QUICK_RECIPE = "eegnet-small"


def folds(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """Five patient folds of each recipe on each corpus."""
    rows = []
    for recipe in recipes or RECIPES:
        results = [jaxsz.crossval(recipe, data / name, out / recipe / name) for name in CORPORA]
        rows.append([f"`{recipe}`", f"{results[0]['context_seconds']:g} s", *map(_auroc, results)])
    _print_table(["Recipe", "Context", *CORPORA], rows)


def shuffled(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """The same with labels shuffled between files, where nothing can be learnt."""
    rows = []
    for recipe in recipes or [QUICK_RECIPE]:
        results = [
            jaxsz.crossval(recipe, _shuffle(data / name, out), out / f"{recipe}-shuffled" / name)
            for name in CORPORA
        ]
        rows.append([f"`{recipe}`", *map(_auroc, results)])
    _print_table(["Recipe", *CORPORA], rows)


def adaptation(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """AUROC before and after adapting, on target patients that the adaptation did not see."""
    rows = [
        row for recipe in recipes or ADAPTED for row in shifts.between_corpora(recipe, data, out)
    ]
    _print_table(HEADER, rows)


def controls(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """The same against further training on the source, and against training on the target."""
    rows = [row for recipe in recipes or ADAPTED for row in shifts.controls(recipe, data, out)]
    _print_table(HEADER, rows)


def background(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """Adaptation to EEG that has no seizure at all."""
    studies = shifts.without_seizures, shifts.to_background
    rows = [r for study in studies for name in recipes or ADAPTED for r in study(name, data, out)]
    _print_table(HEADER, rows)


def parts(data: Path, out: Path, recipes: Sequence[str]) -> None:
    """What each part of adaptation earns, and what the guard does when reversal is alone."""
    rows = [row for recipe in recipes or ADAPTED[:1] for row in shifts.parts(recipe, data, out)]
    _print_table(HEADER, rows)


def claims(data: Path, out: Path, names: Sequence[str]) -> None:
    """The other papers' claims."""
    if unknown := set(names) - set(CLAIMS):
        sys.exit(f"{unknown.pop()} is no claim. Choose from {', '.join(CLAIMS)}.")
    rows = [row for name in names or CLAIMS for row in CLAIMS[name](data, out / "claims")]
    _print_table(HEADER, rows)


def _shuffle(corpus: Path, out: Path) -> Path:
    """A copy of a corpus whose files are wholly seizure or not, with those labels dealt anew."""
    folder, entries = out / "shuffled" / corpus.name, read_corpus(corpus).entries
    labels = np.random.default_rng(0).permutation([bool(entry.events) for entry in entries])
    shutil.copytree(corpus, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    rows = []
    for entry, is_seizure in zip(entries, labels, strict=True):
        event = (0, open_recording(entry.path).duration) if is_seizure else ("", "")
        rows.append([entry.name, entry.patient, *event])
    return with_manifest(folder, ["file", "patient", "onset", "duration"], rows)


def _auroc(metrics: dict) -> str:
    low, high = metrics["window"]["auroc_interval"]
    return f"{metrics['window']['auroc']:.3f} ({low:.2f}–{high:.2f})"


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    tables = {
        table.__name__: table
        for table in (folds, shuffled, adaptation, controls, background, parts, claims)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("recipes", nargs="*", default=[])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_intermixed_args()
    tune_for_training()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxsz").setLevel(logging.INFO)
    tables[options.table](options.data, options.out, options.recipes)
