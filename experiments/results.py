"""Prints the tables of docs/results.md.

    python experiments/results.py folds --data DATA --out DIR [RECIPE...]
    python experiments/results.py shuffled --data DATA --out DIR
    python experiments/results.py adaptation --data DATA --out DIR

DATA holds chbmit-excerpts and siena-excerpts. Finished runs in DIR are reused.
"""

import argparse
import csv
import logging
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import jaxsz
from data_pipeline.corpora import read_corpus
from data_pipeline.files.recording import open_recording
from data_pipeline.simulate import write_corpus
from jaxsz.parallel.memory import keep_freed_memory

CORPORA = ("chbmit-excerpts", "siena-excerpts")
SEEDS = (0, 1, 2)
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
    """AUROC on all of the target's patients, before and after adapting to their unlabelled EEG."""
    out = out / "adaptation"
    for site in "ab":
        write_corpus(out / f"simulated-{site}", patients=12, recordings=1, minutes=5, site=site)
    chbmit, siena = (data / name for name in CORPORA)
    # The last number is the target's rough share of seizure, which follows from how it was made.
    shifts = [
        (chbmit, siena, 0.5),
        (siena, chbmit, 0.5),
        (out / "simulated-a", out / "simulated-b", 0.2),
    ]
    rows = []
    for recipe in recipes or [QUICK_RECIPE]:
        for source, target, share in shifts:
            scores = [_adapt(recipe, source, target, share, seed, out) for seed in SEEDS]
            cells = [
                f"{column.mean():.3f} ({', '.join(f'{value:.2f}' for value in column)})"
                for column in np.array(scores).T
            ]
            rows.append([f"`{recipe}`", f"{source.name} → {target.name}", *cells])
    _print_table(["Recipe", "Shift", "Not adapted", "Adapted"], rows)


def _adapt(
    recipe: str, source: Path, target: Path, share: float, seed: int, out: Path
) -> list[float]:
    folder = out / recipe / f"{source.name}-{seed}"
    # The 14 pairs that both corpora can derive, so that no channel is missing on either side.
    montage = (
        "FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"
    )
    settings = {"seed": seed, "task": "detection", "montage": montage, "data.test_share": 0}
    run = jaxsz.train(recipe, source, folder / "source", settings)
    adapted = jaxsz.adapt(run, target, folder / "adapted", {"adapt.seizure_share": share})
    return [each.evaluate(target)["window"]["auroc"] for each in (run, adapted)]


def _shuffle(corpus: Path, out: Path) -> Path:
    """A copy of a corpus whose files are wholly seizure or not, with those labels dealt anew."""
    folder, entries = out / "shuffled" / corpus.name, read_corpus(corpus).entries
    labels = np.random.default_rng(0).permutation([bool(entry.events) for entry in entries])
    shutil.copytree(corpus, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    with (folder / "manifest.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["file", "patient", "onset", "duration"])
        for entry, is_seizure in zip(entries, labels, strict=True):
            event = (0, open_recording(entry.path).duration) if is_seizure else ("", "")
            writer.writerow([entry.name, entry.patient, *event])
    return folder


def _auroc(metrics: dict) -> str:
    low, high = metrics["window"]["auroc_interval"]
    return f"{metrics['window']['auroc']:.3f} ({low:.2f}–{high:.2f})"


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (folds, shuffled, adaptation)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("table", choices=tables)
    parser.add_argument("recipes", nargs="*", default=[])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_intermixed_args()
    keep_freed_memory()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxsz").setLevel(logging.INFO)
    tables[options.table](options.data, options.out, options.recipes)
