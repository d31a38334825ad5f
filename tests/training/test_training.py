"""Whole jobs through the Python calls, on simulated EEG."""

import dataclasses
import errno
import json
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import jaxsz
from data_pipeline.simulate import write_corpus
from jaxsz import InputError
from jaxsz.models import Stage
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.runs.parts import open_data
from jaxsz.training.adaptation import _as_begun, adapted_settings, plan_adaptation
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.experiment import plan_experiment
from jaxsz.training.feed import Feed
from jaxsz.training.population import make_program, take
from jaxsz.training.standings import Standing
from jaxsz.training.target import guard, study_target
from tests.steps import assert_trees_close, weight_shapes

pytestmark = pytest.mark.xdist_group("trained")

RECIPE = "tie-eegnet-small"


def history(folder):
    return [json.loads(line) for line in (folder / "history.jsonl").read_text().splitlines()]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_a_run_has_its_files_and_keeps_patients_apart(trained, quick):
    assert load_recipe(trained.path / "config.toml") == load_recipe(RECIPE, quick)
    assert [row["step"] for row in history(trained.path)] == [10, 20, 30]
    assert [path.name for path in (trained.path / "checkpoints").iterdir()] == ["30"]
    patients = trained.record.patients
    assert (
        len({p for part in patients.values() for p in part})
        == sum(map(len, patients.values()))
        == 6
    )
    metrics = trained.metrics
    assert list(metrics["per_patient"]) == patients["test"]
    assert (metrics["corpus"], metrics["simulated"], metrics["shares_patients"]) == (
        "ward",
        True,
        False,
    )
    assert {"sensitivity", "precision", "f1", "false_alarms_per_day"} <= set(metrics["event"])


def test_a_finished_run_is_never_overwritten(trained, corpus, quick, tmp_path):
    before = contents(trained.path)
    jaxsz.train(RECIPE, corpus, trained.path, quick)
    with pytest.raises(InputError, match=r"finished job .* seed: 0 -> 1; train.steps: 30 -> 40"):
        jaxsz.train(RECIPE, corpus, trained.path, quick | {"seed": 1, "train.steps": 40})
    write_corpus(tmp_path / "other", patients=6, recordings=1, minutes=3, sfreq=128, seed=5)
    with pytest.raises(InputError, match="differs in data"):
        jaxsz.train(RECIPE, tmp_path / "other", trained.path, quick)
    with pytest.raises(InputError, match="kind: run -> crossval"):
        jaxsz.crossval(RECIPE, corpus, trained.path, quick)
    assert contents(trained.path) == before


def test_a_folder_in_use_or_with_foreign_files_is_refused(corpus, quick, tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="Another process"):
        jaxsz.train(RECIPE, corpus, tmp_path, quick)
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(InputError, match="belongs to something else"):
        jaxsz.train(RECIPE, corpus, tmp_path, quick)
    assert (tmp_path / "config.toml").read_text() == "mine"


def test_test_patients_shape_nothing(trained, corpus, quick, tmp_path):
    (patient,) = trained.record.patients["test"]
    changed = shutil.copytree(corpus, tmp_path / "ward")
    write_corpus(
        tmp_path / "other", patients=1, recordings=1, minutes=3, sfreq=128, seed=9, site="b"
    )
    shutil.copy(next((tmp_path / "other").rglob("*.edf")), next(changed.rglob(f"{patient}*.edf")))
    run = jaxsz.train(RECIPE, changed, tmp_path / "run", quick)
    assert_trees_close(run.weights, trained.weights, rtol=0)
    assert run.record.calibration == trained.record.calibration
    assert run.record.threshold == trained.record.threshold
    assert run.metrics["window"] != trained.metrics["window"]


def test_a_candidate_trains_as_it_would_alone_and_validation_picks(
    trained, corpus, quick, tmp_path
):
    rate = trained.config.train.learning_rate
    settings = quick | {"candidates.train.learning_rate": [1e30, rate, 0.0]}
    run = jaxsz.train(RECIPE, corpus, tmp_path, settings)
    rows = history(tmp_path)
    assert [row["loss"] for row in rows if row["trial"] == 0] == [None]
    own = [row["loss"] for row in rows if row["trial"] == 1]
    assert own == pytest.approx([row["loss"] for row in history(trained.path)], rel=1e-3)
    kept = [
        min((r for r in rows if r["trial"] == t), key=lambda r: r["validation_loss"])
        for t in (1, 2)
    ]
    best = max(kept, key=lambda row: row["validation_auroc"])["trial"]
    assert run.record.members == [{"train.learning_rate": [rate, 0.0][best - 1]}]


def test_early_stopping_keeps_the_best_evaluation():
    standing = Standing()
    rows = [{"loss": 1, "validation_loss": v, "validation_auroc": 0.5} for v in (3, 2, 2.5, 2.1, 0)]
    assert [standing.observe(row, "loss", 2) for row in rows] == [True, True, False, False, False]
    assert (standing.status, standing.best, len(standing.history)) == ("stopped", rows[1], 4)


def test_nan_ends_in_one_message_and_leaves_no_result(corpus, quick, tmp_path):
    with pytest.raises(InputError, match=r"NaN .* by step 10.*learning_rate"):
        jaxsz.train(RECIPE, corpus, tmp_path, quick | {"train.learning_rate": 1e30})
    assert len(history(tmp_path)) == 1 and not (tmp_path / "metrics.json").exists()


def test_a_full_disk_loses_nothing(trained, corpus, quick, tmp_path, monkeypatch):
    settings, opened = quick | {"train.checkpoint_seconds": 0}, Path.open

    def full_after_the_first_checkpoint(path, mode="r", *rest, **named):
        if mode == "a" and (tmp_path / "checkpoints" / "10").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened(path, mode, *rest, **named)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "open", full_after_the_first_checkpoint)
        jaxsz.train(RECIPE, corpus, tmp_path, settings)
    assert_trees_close(
        jaxsz.train(RECIPE, corpus, tmp_path, settings).weights, trained.weights, rtol=0
    )
    assert history(tmp_path) == history(trained.path)


def test_a_refused_checkpoint_is_one_message(tmp_path, caplog):
    resource = pytest.importorskip("resource")
    checkpoints, arrays = Checkpoints(tmp_path), {"w": np.random.default_rng(0).random(2**20)}
    checkpoints.save(1, arrays, {"step": 1})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            checkpoints.save(2, arrays, {"step": 2})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Traceback" not in caplog.text
    assert Checkpoints(tmp_path).progress() == {"step": 1}


@pytest.mark.parametrize("parallel", ["jit", "pmap"])
def test_a_run_resumes_on_more_devices(parallel, trained, corpus, quick, tmp_path, monkeypatch):
    save = Checkpoints.save

    def save_and_crash(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoints, "save", save_and_crash)
        jaxsz.train(RECIPE, corpus, tmp_path, quick | {"train.checkpoint_seconds": 0})
    run = jaxsz.train(
        RECIPE, corpus, tmp_path, quick | {"train.devices": 8, "train.parallel": parallel}
    )
    assert_trees_close(run.weights, trained.weights, atol=2e-3)
    # 89 windows, which neither the batch nor the devices divide.
    assert run.metrics["window"]["count"] == trained.metrics["window"]["count"] == 89
    assert run.metrics["window"]["auroc"] == pytest.approx(
        trained.metrics["window"]["auroc"], abs=0.01
    )


def test_crossval_tests_every_patient_once(corpus, quick, tmp_path):
    metrics = jaxsz.crossval(RECIPE, corpus, tmp_path, quick | {"folds": 3})
    tested = [patient for fold in metrics["folds"] for patient in fold["per_patient"]]
    assert (
        sorted(tested) == sorted(metrics["per_patient"]) and len(tested) == metrics["patients"] == 6
    )
    for kind, key in (("window", "auroc"), ("event", "sensitivity")):
        assert metrics[kind][key] == pytest.approx(
            np.mean([f[kind][key] for f in metrics["folds"]])
        )
    with pytest.raises(InputError, match="fold-0"):
        jaxsz.load(tmp_path)


def test_split_by_windows_is_marked(corpus, quick, tmp_path):
    run = jaxsz.train(
        RECIPE, corpus, tmp_path, quick | {"split": "windows", "train.tensorboard": True}
    )
    assert run.metrics["shares_patients"] and run.metrics["event"]["sensitivity"] is None
    assert b"validation_auroc" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


def test_a_share_of_the_labels_is_hidden_in_training_only(corpus, quick):
    config = load_recipe(RECIPE, quick | {"data.labelled_share": 0.25})
    experiment = plan_experiment(config, open_data(corpus, config))
    assert (experiment.train.main_labels >= 0).mean() == pytest.approx(0.25, abs=0.01)
    assert (experiment.validation.main_labels >= 0).all() and (
        experiment.test.main_labels >= 0
    ).all()


def test_fine_tuning_starts_from_the_run_and_remembers_its_patients(
    trained, corpus, quick, tmp_path, caplog
):
    settings = quick | {"train.init": str(trained.path), "train.learning_rate": 0, "seed": 2}
    with caplog.at_level(logging.WARNING):
        run = jaxsz.train(RECIPE, corpus, tmp_path, settings)
    assert_trees_close(run.weights["params"], trained.weights["params"], atol=1e-6)
    assert set(trained.record.seen) <= set(run.record.seen)
    assert set(run.metrics["per_patient"]) <= set(trained.record.patients["test"])
    assert "first run saw" in caplog.text


def test_kept_features_train_as_computed_ones(corpus, quick, tmp_path):
    settings = quick | {"data.sfreq": 128, "train.optimizer": "sgd"}
    kept, computed = (
        jaxsz.train(
            "stft-cnn-small", corpus, tmp_path / str(size), settings | {"train.cache_gb": size}
        )
        for size in (1, 0)
    )
    assert_trees_close(kept.weights, computed.weights, atol=1e-5)


def test_adaptation_never_reads_the_targets_labels(trained, tmp_path):
    write_corpus(tmp_path / "target", patients=2, recordings=1, minutes=3, sfreq=128, site="b")
    scrambled = shutil.copytree(tmp_path / "target", tmp_path / "elsewhere" / "target")
    names = sorted(path.relative_to(scrambled) for path in scrambled.rglob("*.edf"))
    rows = "".join(f"{name},x{i},{10 + 70 * i},30\n" for i, name in enumerate(names))
    (scrambled / "manifest.csv").write_text("file,patient,onset,duration\n" + rows)
    first, second = (
        jaxsz.adapt(trained, target, tmp_path / f"run{i}", {"train.steps": 20})
        for i, target in enumerate((tmp_path / "target", scrambled))
    )
    assert first.evaluate(scrambled)["window"] != first.evaluate(tmp_path / "target")["window"]
    assert_trees_close(first.weights, second.weights, rtol=0)
    assert first.record == dataclasses.replace(second.record, target=first.record.target)
    assert first.metrics["adapted_to"] == "target"
    assert first.record.patients == trained.record.patients
    assert all(np.isfinite(row["domain_loss"]) for row in history(first.path))
    with pytest.raises(InputError, match="cannot change seed"):
        jaxsz.adapt(trained, scrambled, tmp_path / "run3", {"seed": 4})


def test_an_adaptation_from_before_the_anchor_keeps_its_learning_rate(trained, tmp_path):
    (tmp_path / "config.toml").write_text("[adapt]\nseizure_share = 0.5\n")
    config = adapted_settings(trained, _as_begun(tmp_path, trained) | {"adapt.seizure_share": 0.5})
    assert config.train.learning_rate == trained.config.train.learning_rate
    assert (config.train.steps, config.adapt.anchor) == (300, False)


@pytest.mark.parametrize(("share", "fault"), [(0.3, "flipped"), (0.01, "drifted")])
def test_the_guard_undoes_one_network_and_leaves_its_neighbour(
    trained, corpus, caplog, share, fault
):
    config = load_recipe(trained.config, {"adapt.seizure_share": share})
    experiment, _ = plan_adaptation(config, trained, open_data(corpus, config), corpus)
    source = take(trained.weights, [0, 0])
    experiment, _ = study_target(config, experiment, source)
    adapted = take(trained.weights, [0, 0])
    for leaf in adapted["params"]["head"].values():
        leaf[0], leaf[1] = 2 * leaf[0], -leaf[1]
    kept, reasons = guard(config, experiment, source, adapted)
    assert reasons[0] is None and fault in reasons[1] and "weights are kept" in caplog.text
    assert_trees_close(take(kept, [0]), take(adapted, [0]), rtol=0)
    assert_trees_close(take(kept, [1]), trained.weights, rtol=0)


def test_hidden_labels_are_drawn_only_if_asked(corpus):
    for asked in (True, False):
        settings = {"data.labelled_share": 0.1, "train.unlabelled": asked, "train.cache_gb": 0}
        config = load_recipe("multiview-small", settings)
        experiment = plan_experiment(config, open_data(corpus, config))
        program = make_program(config, experiment.spec, Stage())
        weights = weight_shapes([config], experiment.spec)
        batch = Feed(config, experiment, program, Placement.alone(), weights, 1).load(0)
        assert (batch["labels"]["detection"] < 0).any() == asked


def test_source_windows_are_weighed_to_the_targets_share_of_seizure(trained, corpus):
    config = load_recipe(trained.config, {"adapt.seizure_share": 0.1, "train.accumulate": 2})
    experiment = plan_experiment(config, open_data(corpus, config))
    experiment = dataclasses.replace(experiment, target=experiment.test.windows)
    program = make_program(config, experiment.spec, Stage(), adapting=True)
    batch = Feed(config, experiment, program, Placement.alone(), trained.weights, 1).load(0)
    for micro in (slice(0, None, 2), slice(1, None, 2)):
        labels, weight = batch["labels"]["detection"][micro], batch["weight"][micro]
        np.testing.assert_array_equal(batch["domain"][micro], labels < 0)
        assert [weight[labels == k].sum() for k in (-1, 0, 1)] == pytest.approx([8, 7.2, 0.8])
