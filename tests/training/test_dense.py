"""A model with an output for each step, from training to export."""

import json

import jax.export
import numpy as np
import pytest

import jaxsz
from jaxsz.evaluation.predictions import Predictions
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.runs.export import export_run
from jaxsz.training import journal, population
from tests.steps import assert_trees_close, make_batch, make_spec, take_steps

SETTINGS = {
    "montage": "FP1-F7,T3-T5,FP2-F8,T4-T6",
    "train.steps": 40,
    "train.eval_every": 20,
    "train.batch_size": 8,
    "train.devices": 1,
    "train.learning_rate": 0.02,
    "train.checkpoint_seconds": 0,
    "candidates.train.member": [0, 1],
    "train.keep": "ensemble",
    "data.test_share": 0.3,
}

pytestmark = pytest.mark.xdist_group("dense")


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    return jaxsz.train("segmenter-small", corpus, tmp_path_factory.mktemp("dense"), SETTINGS)


def test_it_learns_and_says_that_its_background_is_too_short_to_choose_a_threshold(run):
    assert run.metrics["window"]["auroc"] > 0.75
    assert run.record.threshold == run.config.events.threshold
    assert "too little to choose one for 8 false alarms a day" in run.metrics["threshold_choice"]


def test_test_scores_detection_in_any_chunks_and_the_export_agree(run, corpus, tmp_path):
    tested = Predictions.read(run.path / "predictions.npz")
    expected, file = tested.seizure_probability[tested.rows(0)], corpus / tested.recordings[0].name
    for seconds in (600, 17):
        found = run.detect(file, chunk_seconds=seconds)
        np.testing.assert_allclose(found.probabilities, expected, atol=1e-5)

    export_run(run, tmp_path)
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jaxexport").read_bytes()))
    _, eeg, mask = run.windows(file)
    probabilities = exported.call(np.float32(eeg[::30]), mask[::30])[:, 1]
    np.testing.assert_allclose(probabilities, expected[::30], atol=1e-4)


def test_a_stopped_run_ends_as_an_unbroken_one(run, corpus, tmp_path, monkeypatch):
    def stop(self, step):
        if step >= 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(journal.Journal, "advance", stop)
        jaxsz.train("segmenter-small", corpus, tmp_path, SETTINGS)
    assert (tmp_path / "checkpoints").exists()
    resumed = jaxsz.train("segmenter-small", corpus, tmp_path, SETTINGS)
    assert_trees_close(resumed.weights, run.weights, rtol=0)


def test_it_adapts_on_strips(run, corpus, tmp_path):
    adapted = jaxsz.adapt(run, corpus, tmp_path, {"train.steps": 2})
    row = json.loads((adapted.path / "history.jsonl").read_text().splitlines()[-1])
    assert row["domain_loss"] > 0


def test_the_loss_of_strips_on_eight_devices_is_that_of_their_labelled_windows(unoptimised):
    plain = {f"model.{name}": 0 for name in ("dropout", "drop_channels", "site_shift", "jitter")}
    config = load_recipe("segmenter-small", plain | {"train.optimizer": "sgd"})
    spec, labels = make_spec(config), np.random.default_rng(0).integers(-1, 2, (8, 3), np.int32)
    long = make_spec(load_recipe(config, {"data.after_seconds": config.data.after_seconds + 2}))
    strips = make_batch(long, 8) | {"labels": {"detection": labels}}
    windows = {
        "eeg": np.stack([x[128 * k :][: spec.n_times] for x in strips["eeg"] for k in range(3)]),
        "mask": strips["mask"].repeat(3, 0),
        "labels": {"detection": labels.ravel()},
    }
    weights = population.initial_weights([config], spec, {k: windows[k] for k in ("eeg", "mask")})
    expected = take_steps([config], spec, weights, [windows] * 2, Placement.alone())
    actual = take_steps([config], spec, weights, [strips] * 2, Placement.create(8, pmap=True))
    assert_trees_close(actual, expected, rtol=1e-3, atol=1e-6)


def test_a_model_of_single_windows_refuses_strips(corpus, tmp_path):
    with pytest.raises(jaxsz.InputError, match=r"train\.strip_seconds must be 0"):
        jaxsz.train("detector", corpus, tmp_path, {"train.strip_seconds": 8})
