"""Freezes what a release writes and offers, so that later releases are tested against it.

    cd RELEASE && PYTHONPATH=. python path/to/frozen.py

writes `format-N.zip` beside this file, with the code of the checkout RELEASE. It holds a store of
simulated EEG, a tiny run of each recipe, some unfinished runs, and the documented names and
flags. Run it once for each new format, and keep the older archives. 1d3eff4 wrote format 1.
"""

import contextlib
import inspect
import io
import json
import os
import pkgutil
import re
import shutil
import signal
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from data_pipeline.dataset import open_store, prepare
from data_pipeline.windows import Windowing

import jaxsz
from data_pipeline.simulate import write_corpus
from jaxsz.cli import main
from jaxsz.recipes import load_recipe, recipe_descriptions
from jaxsz.runs.record import FORMAT
from jaxsz.training.journal import Journal

EXPECTED = "expected.npy"
SAMPLES = "samples.npy"
NAMES = "names.json"
FLAGS = "flags.json"
REQUESTS = "requests.json"
ELECTRODES = ("FP1", "F7", "T3", "T5")
SETTINGS = {
    "task": "detection",
    "montage": "FP1-F7,F7-T3,T3-T5",
    "train.steps": 20,
    "train.eval_every": 10,
    "train.batch_size": 8,
    "train.devices": 1,
}
# A paper's recipe takes its small recipe's sizes first, so that the two share compiled programs.
SMALLEST = {
    "cestsenet": {"model.filters": [8, 8, 8, 8]},
    "crossmodal": {
        "model.filters": 4,
        "model.blocks": [1, 1],
        "model.hidden": 4,
        "data.window_seconds": 2,
    },
    "dsmn": {"model.hidden": [4, 4], "model.expansion": 2},
    "eegnet": {"data.window_seconds": 1},
    "eegwavenet": {"model.features": 4},
    "hdn": {
        "model.filters": [8, 8],
        "model.kernels": [8, 3],
        "model.width": 8,
        "model.gate_layers": 2,
        "model.recurrent_layers": 2,
        "model.segment_seconds": 0.5,
        "data.window_seconds": 0.5,
        "data.before_seconds": 1.5,
    },
    "multiview": {"model.code": 4, "model.hidden": 4},
    "stft-cnn": {"model.filters": [4, 4], "model.hidden": 4},
    "baseline": {
        "model.iterations": 5,
        "model.width": 4,
        "data.window_seconds": 1,
        "data.stride_seconds": 0.25,
    },
}
# Without these, the probabilities hardly change along the probe, and would show no fault.
LIVELIER = {"trees-context": {"seed": 1}, "wavelet-svm": {"data.window_seconds": 0.5}}
UNFINISHED = ("detector", "stft-cnn", "tie-eegnet")
"""With kept features and a schedule; with Adadelta; and a population with dropout."""

STOPPED_AT = 13
DOCUMENTED = {
    "jaxsz": "InputError Run adapt crossval load sweep train Run.evaluate Run.detect Run.network "
    "Run.windows Run.metrics",
    "jaxsz.features": "stft spectrogram spectral_entropy cwt scalogram log_scales tqwt "
    "inverse_tqwt subband_lengths",
    "jaxsz.layers": "reverse_gradient Dropout BatchNorm",
    "jaxsz.losses": "wmw_auc_loss cross_entropy register_loss",
    "jaxsz.models": "Model Spec Output Stage register_model model_class model_names",
    "jaxsz.parallel.memory": "keep_freed_memory",
    "jaxsz.report": "write_report plot_attention plot_calibration plot_channel_weights "
    "plot_confusion plot_eeg plot_embedding plot_false_alarms plot_learning_curves plot_patients "
    "plot_precision_recall plot_reconstruction plot_roc plot_spectral_entropy plot_sweep "
    "plot_timeline",
    "data_pipeline.batches": "BatchPlan BatchPlan.rows stream",
    "data_pipeline.corpora": "read_corpus",
    "data_pipeline.dataset": "open_store Dataset.windows",
    "data_pipeline.montage": "MONTAGES",
    "data_pipeline.preprocess": "Preprocessing",
    "data_pipeline.recording": "open_recording",
    "data_pipeline.simulate": "write_corpus",
    "data_pipeline.splits": "split_patients",
    "data_pipeline.streaming": "stream_windows",
    "data_pipeline.tasks": "DETECTION label_windows",
    "data_pipeline.windows": "Windowing Windows.gather",
}


def archive(version):
    return Path(__file__).with_name(f"format-{version}.zip")


def probe():
    """Half a minute of chirps that swell. It has no random part, so that it never changes."""
    seconds = np.arange(30 * 256) / 256
    pitch = np.arange(2, 2 + len(ELECTRODES))[:, None]
    volts = 4e-6 * (5 + seconds) * np.sin(2 * np.pi * pitch * (seconds + seconds**2 / 20))
    return mne.io.RawArray(volts, mne.create_info(list(ELECTRODES), 256, "eeg"), verbose="error")


def some_windows(store):
    """Windows from end to end of every recording, with mirrored context."""
    windows = open_store(store).windows(Windowing(seconds=0.25, stride=29.875, before=0.125))
    return windows.gather(slice(None))[0]


def arguments(name):
    """The parameters of "module:name" in order: whether each goes by position, and is optional."""
    found = pkgutil.resolve_name(name)
    if not callable(found) or name.endswith("Error"):
        return {}
    return {
        key: [
            each.kind <= each.VAR_POSITIONAL,
            each.default is not each.empty or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD),
        ]
        for key, each in inspect.signature(found).parameters.items()
    }


def listed(*command):
    """The commands that `jaxsz --help` lists, or the flags that a command's help does."""
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    pattern = r"^  (?:-\w[^,\n]*, )?(--[\w-]+)" if command else r"^    (\w+)"
    return re.findall(pattern, text.getvalue(), re.MULTILINE)


def tiny(recipe):
    """The settings that shrink a recipe."""
    settings = {}
    if f"{recipe}-small" in recipe_descriptions():
        small = load_recipe(f"{recipe}-small")
        settings = {f"model.{key}": value for key, value in small.model.items()}
        settings |= {f"data.{key}": value for key, value in vars(small.data).items()}
    model = load_recipe(recipe).model
    if model.get("components"):
        settings["model.components"] = 2
    return settings | SETTINGS | SMALLEST.get(model["name"], {}) | LIVELIER.get(recipe, {})


def interrupt(recipe, store, folder):
    advance = Journal.advance

    def advance_and_stop(journal, step):
        advance(journal, step)
        if step == STOPPED_AT:
            signal.raise_signal(signal.SIGTERM)

    with (
        mock.patch.object(Journal, "advance", advance_and_stop),
        mock.patch("jaxsz.training.feed._MOST_STEPS_AT_ONCE", 1, create=True),
        contextlib.suppress(SystemExit),
    ):
        jaxsz.train(recipe, store, folder, tiny(recipe))


def write_all(corpus, root):
    write_corpus(corpus, patients=3, recordings=1, minutes=1, sfreq=128, seizures_per_hour=30)
    prepare(corpus, root / "store", **load_recipe("detector", SETTINGS).signal_request())
    np.save(root / SAMPLES, some_windows(root / "store"))
    names = [f"{module}:{name}" for module, names in DOCUMENTED.items() for name in names.split()]
    (root / NAMES).write_text(json.dumps({name: arguments(name) for name in names}))
    (root / FLAGS).write_text(json.dumps({command: listed(command) for command in listed()}))
    (root / REQUESTS).write_text(json.dumps({recipe: tiny(recipe) for recipe in UNFINISHED}))
    for recipe in UNFINISHED:
        interrupt(recipe, root / "store", root / "unfinished" / recipe)
    for recipe in recipe_descriptions():
        run = jaxsz.train(recipe, corpus, root / "runs" / recipe, tiny(recipe))
        np.save(run.path / EXPECTED, run.detect(probe()).probabilities)
        shutil.rmtree(run.path / "checkpoints", ignore_errors=True)


def freeze(scratch):
    """Paths in `scratch` are written as relative ones, so that the archive names no machine."""
    root = Path(scratch, "frozen")
    write_all(Path(scratch, "ward"), root)
    with zipfile.ZipFile(archive(FORMAT), "x", zipfile.ZIP_LZMA) as frozen:
        for file in sorted(root.rglob("[!.]*")):
            if file.is_file():
                content = file.read_bytes().replace(f"{scratch}{os.sep}".encode(), b"")
                assert Path(scratch).name.encode() not in content, file
                frozen.writestr(file.relative_to(root).as_posix(), content)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        freeze(folder)
