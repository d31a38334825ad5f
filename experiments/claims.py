"""The comparisons that test each paper's central claim, at a size that one CPU core can run.

Each is a sweep of three seeds, five folds of patients and three initialisations. The arms of one
comparison get the same steps and as many candidates, which compete on the validation patients.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import edfio
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsz
from data_pipeline.corpora import read_corpus
from data_pipeline.corpus import SIMULATED_MARKER
from data_pipeline.simulate import write_corpus
from experiments.sites import with_manifest
from jaxsz.losses import register_loss

Row = list[str]
HEADER = ["Comparison", "Measure", "With", "Without", "Difference (95%)"]

TEMPORAL_CHAINS = "FP1-F7,F7-T3,T3-T5,T5-O1,FP2-F8,F8-T4,T4-T6,T6-O2"
BACKGROUNDS = ("background-iran", "background-malaysia")
_COLUMNS = ("file", "patient", "onset", "duration", "label")


def wmw(data: Path, out: Path) -> Iterator[Row]:
    """The WMW loss against three forms of cross-entropy, on real seizures and real background."""
    seizures = data / "chbmit-excerpts"
    settings = {
        "montage": TEMPORAL_CHAINS,
        "data.test_stride_seconds": 4,
        "train.steps": 200,
        "train.batch_size": 32,
        "train.balanced": False,
    }
    for ratio in (10, 100):
        corpus = seizures if ratio == 10 else _shorten_seizures(seizures, out / "short-seizures")
        plain = {"loss.name": "cross_entropy"}
        arms = {
            "WMW": {},
            "plain cross-entropy": plain,
            "weighted cross-entropy": {"loss.name": _weighted_loss(ratio)},
            "resampled cross-entropy": plain | {"train.balanced": True},
        }
        corpora = [corpus, *(data / name for name in BACKGROUNDS)]
        for measure in ("window.auroc", "window.auprc"):  # The second trains nothing.
            measured = settings | {"rank_by": measure}
            for row in _compare("dsmn-small", corpora, out / f"wmw-{ratio}", measured, arms):
                yield [f"1:{ratio}, {row[0]}", *row[1:]]


def gate(data: Path, out: Path) -> Iterator[Row]:
    """DSMN-ESS's gate, on simulated patients since it needs their syndromes."""
    write_corpus(out / "syndromes", patients=18, recordings=1, minutes=2, sfreq=128)
    settings = {"montage": TEMPORAL_CHAINS, "train.steps": 150}
    arms = {"The gate": {}, "none": {"model.gate": False}}
    yield from _compare("dsmn-small", out / "syndromes", out / "gate", settings, arms)


def multiview(data: Path, out: Path) -> Iterator[Row]:
    """The views, the channel-aware module, and unlabelled windows, each at its best β2."""
    corpus = data / "chbmit-excerpts"
    settings = {
        "montage": TEMPORAL_CHAINS,
        "train.steps": 150,
        "candidates.model.beta2": [0.1, 3.0],
    }
    arms = {
        "The whole model": {},
        "the cross-channel view": {"model.view": "s"},
        "the intra-channel view": {"model.view": "c"},
        "no channel-aware module": {"model.alpha": 1.0},
    }
    yield from _compare("multiview-small", corpus, out / "views", settings, arms)
    arms = {"Unlabelled windows": {}, "5% of the labels alone": {"train.unlabelled": False}}
    settings |= {"data.labelled_share": 0.05}
    yield from _compare("multiview-small", corpus, out / "few-labels", settings, arms)


def crossmodal(data: Path, out: Path) -> Iterator[Row]:
    """Attention and the LSTM, on Bonn's five sets."""
    arms = {
        "The whole model": {},
        "no attention": {"model.attention": False},
        "no LSTM": {"model.lstm": False},
    }
    settings = {"task": "Z-O-N-F-S", "rank_by": "window.accuracy"}
    yield from _compare("crossmodal-small", data / "bonn", out / "crossmodal", settings, arms)


def tie(data: Path, out: Path) -> Iterator[Row]:
    """TIE on simulated seizure types that differ in nothing but how they evolve."""
    settings = {
        "task": "type",
        "data.classes": [],
        "montage": "FP1-F7,F7-T3,T3-T5",
        "data.stride_seconds": 4,
        "data.test_stride_seconds": 4,
        "train.steps": 200,
        "train.batch_size": 32,
        "rank_by": "window.balanced_accuracy",
    }
    arms = {
        "TIE": {"model.tie": "mean", "candidates.model.omega": [256.0, 32.0]},
        "EEGNet": {"candidates.train.member": [0, 1]},
    }
    corpus = _evolving_types(out / "evolving-types")
    yield from _compare("eegnet-small", corpus, out / "tie", settings, arms)
    runs = map(jaxsz.load, (out / "tie/trials/0").glob("seed-*"))
    sizes = [abs(run.weights["params"]["tie"]["b"].item()) for run in runs]
    yield ["The size of `b`", "least to most", f"{min(sizes):.2f} to {max(sizes):.2f}", "", ""]


def _compare(
    recipe: str,
    data: Path | Sequence[Path],
    out: Path,
    settings: Mapping[str, Any],
    arms: Mapping[str, Mapping[str, Any]],
) -> Iterator[Row]:
    """The first arm against each of the others."""
    variants = [{"name": name, **changes} for name, changes in arms.items()]
    sweep = {"recipe": recipe, "seeds": 3, "folds": 5, "initialisations": 3, "variants": variants}
    metrics = jaxsz.sweep(sweep, data, out, settings)
    first, *others = sorted(metrics["trials"], key=lambda trial: trial["trial"])
    for other in others:
        # The sweep gives each trial minus the first.
        mean, (high, low) = other["difference"]["mean"], other["difference"]["interval"]
        yield [
            f"{first['name']} against {other['name']}",
            metrics["rank_by"],
            *(f"{trial['test']['score']:.3f}" for trial in (first, other)),
            f"{-mean:+.3f} ({-low:+.3f} to {-high:+.3f})",
        ]


def _weighted_loss(ratio: int) -> str:
    """Registers the cross-entropy in which one seizure window weighs as much as `ratio` others."""

    @register_loss(name := f"weighted-{ratio}")
    def loss(logits: jax.Array, labels: jax.Array) -> jax.Array:
        weights = jnp.where(labels == 1, ratio, labels == 0) * (1 + ratio) / (2 * ratio)
        losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels.clip(0))
        return (weights * losses).mean()

    return name


def _shorten_seizures(corpus: Path, folder: Path, seconds: int = 6) -> Path:
    """A copy of the excerpts that keeps only the middle of each seizure."""
    rows = []
    for entry in read_corpus(corpus).entries:
        rows.append(
            [entry.name, entry.patient, *((0, seconds, "sz") if entry.events else [""] * 3)]
        )
        if (path := folder / entry.name).exists():
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(entry.path, path)
        if entry.events:
            edf = edfio.read_edf(entry.path)
            start = (edf.duration - seconds) // 2
            edf.slice_between_seconds(start, start + seconds)
            edf.write(path)
    return with_manifest(folder, _COLUMNS, rows)


def _evolving_types(folder: Path, patients: int = 18, seizures: int = 32) -> Path:
    """Bursts of 4 s in pink noise, whose frequency rises or falls and whose size does too.

    Turning time round maps the types onto each other, so their spectra and amplitudes agree.
    """
    rng, sfreq, rows = np.random.default_rng(0), 128, []
    progress, electrodes = np.linspace(-1, 1, 4 * sfreq), ("FP1", "F7", "T3", "T5")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / SIMULATED_MARKER).write_text("These recordings are simulated.\n")
    for patient in range(patients):
        spectrum = np.fft.rfft(rng.normal(size=(len(electrodes), 8 * sfreq * seizures)))
        eeg = np.fft.irfft(spectrum / np.sqrt(1 + np.linspace(0, sfreq / 2, spectrum.shape[1])))
        eeg *= 20 / eeg.std()
        pace, gains = rng.uniform(5, 8), 30 * np.array([0.2, 1, 0.3, 0]) * rng.uniform(0.7, 1.3)
        for number in range(seizures):
            speeds, grows = (-1) ** number, (-1) ** (number // 2)
            hz = pace * rng.lognormal(0, 0.1) * 1.3 ** (speeds * progress)
            wave = np.sin(2 * np.pi * (np.cumsum(hz) / sfreq + rng.random()))
            burst = np.outer(gains, wave * 1.5 ** (grows * progress))
            eeg[:, 8 * sfreq * number :][:, : len(wave)] += burst
            label = ("fnsz", "gnsz", "tnsz", "tcsz")[number % 4]
            rows.append([f"{patient}.edf", f"p{patient}", 8 * number, 4, label])
        signals = [
            edfio.EdfSignal(signal, sfreq, label=name, physical_dimension="uV")
            for name, signal in zip(electrodes, eeg, strict=True)
        ]
        edfio.Edf(signals).write(folder / f"{patient}.edf")
    return with_manifest(folder, _COLUMNS, rows)


CLAIMS = {claim.__name__: claim for claim in (wmw, gate, multiview, crossmodal, tie)}
