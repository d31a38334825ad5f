"""One small result of each kind, on a corpus whose names are all hard to show."""

import contextlib
import csv
import os
from types import SimpleNamespace
from unittest import mock

import flax.linen as nn
import jax.numpy as jnp
import pytest

import jaxsz
from data_pipeline.simulate import write_corpus
from experiments.screenshot import find_chromium, offline_browser
from jaxsz.models import Model, Output, registry
from jaxsz.report import probe, write_report
from jaxsz.runs.detection_files import detect_files
from tests.report.names import LABELS, PATIENTS


class Glass(Model):
    """Has every view, each so plain that a test knows what it must be."""

    @nn.compact
    def classify(self, features, mask, *, train):
        power = jnp.log(jnp.square(features).mean(1) + 1)
        embedding = jnp.sort(power - power.mean(1, keepdims=True))
        images = nn.sigmoid(features[:, :24].swapaxes(1, 2).reshape(*mask.shape, 6, 4) / 50)
        weights = jnp.array([1 + 4 * (channel == "F7-T3") for channel in self.spec.channels])
        views = {
            "channel_weights": weights * mask,
            "attention": jnp.broadcast_to(jnp.tri(3), (mask.shape[0], 3, 3)),
            "input": images,
            "reconstruction": images / 2,
        }
        ((task, classes),) = self.spec.tasks
        return Output({task: nn.Dense(classes)(embedding)}, embedding, views=views)


def rename(manifest):
    with manifest.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = dict(zip(sorted({row["patient"] for row in rows}), PATIENTS, strict=True))
    with manifest.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        for i, row in enumerate(rows):
            writer.writerow(row | {"patient": names[row["patient"]], "label": LABELS[i % 2]})


@contextlib.contextmanager
def glass_and_a_small_probe():
    with mock.patch.dict(registry._MODELS, glass=Glass), mock.patch.object(probe, "SAMPLE", 60):
        yield


@pytest.fixture(scope="module", autouse=True)
def patched():
    """For each module, since `results` outlives this folder's tests."""
    with glass_and_a_small_probe():
        yield


@pytest.fixture(scope="package")
def results(tmp_path_factory):
    home = tmp_path_factory.mktemp("results")
    corpus, target = home / "corpus <i>", home / "target"
    write_corpus(corpus, patients=len(PATIENTS), recordings=1, minutes=4, sfreq=128)
    write_corpus(target, patients=2, recordings=1, minutes=2, sfreq=128, site="b")
    rename(corpus / "manifest.csv")
    (home / "glass.toml").write_text(
        'folds = 2\nmodel.name = "glass"\n'
        "[train]\nsteps = 30\neval_every = 10\nlearning_rate = 0.1\ndevices = 1\n"
    )
    (home / "sweep.toml").write_text(
        'recipe = "glass.toml"\n[grid]\ntrain.learning_rate = [0.001, 0.1]\n'
        f'[[variants]]\nname = "{PATIENTS[0]}"\n'
        '[[variants]]\nname = "smooth"\nloss.label_smoothing = 0.2\n'
    )
    with glass_and_a_small_probe():
        jaxsz.crossval(home / "glass.toml", corpus, home / "crossval")
        run = jaxsz.load(home / "crossval" / "fold-0")
        jaxsz.sweep(home / "sweep.toml", corpus, home / "sweep")
        jaxsz.adapt(run, target, home / "adapted", {"train.steps": 10})
        jaxsz.train(
            home / "glass.toml", corpus, home / "types", {"task": "type", "split": "windows"}
        )
        run.evaluate(target, out=home / "evaluation")
        detect_files(run, [corpus], home / "detections", probabilities=True)
    kinds = ("crossval", "sweep", "adapted", "types", "evaluation", "detections")
    return SimpleNamespace(corpus=corpus, run=run.path, **{kind: home / kind for kind in kinds})


@pytest.fixture(scope="package")
def page_of(results):
    """The report of a kind of result, written once."""
    pages = {}

    def page(kind):
        if kind not in pages:
            pages[kind] = write_report(getattr(results, kind))
        return pages[kind]

    return page


@pytest.fixture(scope="module")
def browser():
    if not (executable := find_chromium()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with offline_browser(executable) as opened:
        yield opened
