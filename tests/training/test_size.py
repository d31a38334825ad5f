"""What a large corpus needs: epochs, bounded validation, and scoring that resumes."""

import json
import re
import shutil
import types

import numpy as np
import pytest

import jaxsz
from data_pipeline.sampling.batches import BatchPlan
from jaxsz.config import configure
from jaxsz.evaluation.predictions import Predictions
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import Part
from jaxsz.training import journal, length, scoring

pytestmark = pytest.mark.xdist_group("trained")

RECIPE = "tie-eegnet-small"


def experiment_of(*counts):
    labels = np.repeat(np.arange(len(counts)) - 1, counts)
    return types.SimpleNamespace(train=types.SimpleNamespace(main_labels=labels), parent=None)


def test_epochs_count_labelled_windows_and_yield_to_later_steps():
    config = load_recipe("eegnet", {"train.epochs": 2.5, "train.batch_size": 64})
    experiment = experiment_of(999, 600, 50)
    assert length.total_steps(config, experiment) == 26  # 2.5 * 650 / 64 is 25.4.
    assert length.total_steps(configure(config, {"seed": 1}), experiment) == 26
    assert length.total_steps(configure(config, {"train.steps": 7}), experiment) == 7


@pytest.mark.parametrize(("balanced", "steps"), [(True, 5), (True, 40), (False, 40), (True, 999)])
def test_the_share_seen_is_that_of_the_batches(balanced, steps, caplog):
    config = load_recipe("eegnet", {"train.steps": steps, "train.balanced": balanced})
    experiment = experiment_of(0, 9_800, 200)
    plan = BatchPlan(experiment.train.main_labels, config.train.batch_size, 0, balanced)
    share = len(np.unique([plan.rows(step) for step in range(steps)])) / 10_000
    assert length.share_seen(config, experiment) == pytest.approx(share)
    length.announce_length(config, experiment)
    assert ("train.epochs" in caplog.text) == (share < 0.1)


@pytest.mark.parametrize("batch", [8, 64, 1024])
@pytest.mark.parametrize("steps", [1_000, 30_000, 10**6])
def test_validation_is_a_tenth_of_the_windows_at_any_size(steps, batch):
    config = load_recipe("eegnet", {"train.steps": steps, "train.batch_size": batch})
    experiment = experiment_of(0, 10, 10)
    interval = length.evaluation_interval(config, experiment)
    assert 256 <= length.validation_size(config, experiment) <= interval * batch / 10
    assert 3 <= steps / interval <= 100


def test_epochs_free_a_recipe_of_the_interval_that_suited_its_own_steps():
    config, experiment = load_recipe("detector", {"train.epochs": 2}), experiment_of(0, 10**6, 0)
    assert length.evaluation_interval(config, experiment) == 625  # Of 62,500 steps.
    assert load_recipe("detector", {"train.epochs": 2, "train.eval_every": 7}).train.eval_every == 7


def test_a_run_from_before_epochs_goes_on(trained, corpus, quick, tmp_path):
    file = shutil.copytree(trained.path, tmp_path / "run") / "config.toml"
    today = file.read_text().replace("validation_windows = 0", "validation_windows = 4096")
    file.write_text(today)
    with pytest.raises(jaxsz.InputError, match="validation_windows: 4096 -> 0"):
        jaxsz.train(RECIPE, corpus, file.parent, quick)
    file.write_text(re.sub("epochs = .*\n", "", today))
    assert jaxsz.train(RECIPE, corpus, file.parent, quick).metrics == trained.metrics


def test_scoring_goes_on_from_its_last_block(corpus, quick, tmp_path, monkeypatch):
    settings = quick | {"data.test_share": 0.5}
    whole = jaxsz.train(RECIPE, corpus, tmp_path / "whole", settings)
    logits, scored = Part.logits, []

    def stop_at_the_fourth(part, *arguments):
        scored.append(part.patients)
        if len(scored) == 4:
            raise KeyboardInterrupt
        return logits(part, *arguments)

    monkeypatch.setattr(scoring, "BLOCK_WINDOWS", 50)
    monkeypatch.setattr(Part, "logits", stop_at_the_fourth)
    with pytest.raises(KeyboardInterrupt):
        jaxsz.train(RECIPE, corpus, tmp_path / "run", settings)
    run = jaxsz.train(RECIPE, corpus, tmp_path / "run", settings)
    patients = whole.record.patients
    assert scored[4:] == [patients["validation"], patients["test"][2:]]
    ours, theirs = (Predictions.read(r.path / "predictions.npz") for r in (run, whole))
    np.testing.assert_allclose(*(p.probabilities["detection"] for p in (ours, theirs)), atol=1e-6)
    assert not (run.path / "scoring").exists()


def test_history_is_appended_to(corpus, quick, tmp_path, monkeypatch):
    write, written = journal.write_whole, []
    monkeypatch.setattr(journal, "write_whole", lambda *a: written.append(a[1]) or write(*a))
    jaxsz.train(RECIPE, corpus, tmp_path, quick)
    lines = (tmp_path / "history.jsonl").read_text().splitlines()
    assert written == [""] and [json.loads(line)["step"] for line in lines] == [10, 20, 30]


@pytest.mark.parametrize(("loading", "warnings"), [(0.1, 0), (1.0, 1)])
def test_slow_input_is_named_once(loading, warnings, tmp_path, monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(journal, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))

    def batches():
        for step in range(200):
            clock[0] += loading if step else 60  # The first waits for TensorFlow.
            yield step

    steps = []
    for step in journal.Journal(tmp_path, [], range(200), tensorboard=False).timed(batches()):
        clock[0] += 1
        steps.append(step)
    assert steps == list(range(200))
    assert caplog.text.count("waits for its input 50%") == len(caplog.records) == warnings
