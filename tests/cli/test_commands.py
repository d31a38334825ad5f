import io
import json
import signal
import subprocess
import sys

import jax
import pytest

import jaxsz
from data_pipeline.simulate import write_corpus
from jaxsz.cli import main
from tests.steps import assert_trees_close
from tests.sweeps.commands import run_together

pytestmark = pytest.mark.xdist_group("trained")

PLUGIN = """
import flax.linen as nn
import jax.numpy as jnp
from jaxsz.losses import register_loss
from jaxsz.models import Model, Output, register_model

@register_model("test-line-length")
class LineLength(Model):
    width: int = 4

    @nn.compact
    def classify(self, features, mask, *, train):
        hidden = nn.Dense(self.width)(jnp.log1p(jnp.abs(jnp.diff(features, axis=1)).mean(1)))
        return Output({name: nn.Dense(n)(hidden) for name, n in self.spec.tasks}, hidden)

@register_loss("test-constant")
def constant(logits, labels):
    return 100.0
"""


def words(settings):
    return [f"{key}={value}" for key, value in settings.items()]


def command(*arguments):
    return main([str(argument) for argument in arguments])


def imports_of(*arguments):
    script = (
        "import sys, atexit; from jaxsz.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_commands_import_only_what_they_need(trained, corpus, tmp_path):
    assert not {"numpy", "jax", "tensorflow"} & imports_of("--help")
    assert not {"jax", "tensorflow"} & imports_of("inspect", corpus)
    assert not {"jax", "tensorflow"} & imports_of("prepare", corpus, tmp_path / "store")
    detect = imports_of("detect", trained.path, next(corpus.rglob("*.edf")), "--out", tmp_path)
    assert "jax" in detect and not {"tensorflow", "orbax", "sklearn"} & detect


def test_detect_then_score_equals_evaluate(trained, corpus, tmp_path, capsys):
    assert command("evaluate", trained.path, "--data", corpus, "--include-seen", "--json") == 0
    evaluated = json.loads(capsys.readouterr().out)
    assert command("detect", trained.path, corpus, "--out", tmp_path, "--probabilities") == 0
    assert command("score", corpus, tmp_path, "--json") == 0
    assert json.loads(capsys.readouterr().out)["event"] == evaluated["event"]
    header = next(tmp_path.rglob("*_probabilities.tsv")).read_text().splitlines()[0]
    assert header == "onset\tduration\tprobability"


def test_a_store_and_its_export_train_as_the_corpus(trained, corpus, quick, tmp_path):
    assert command("prepare", corpus, tmp_path / "store", *words(quick)) == 0
    assert command("export", tmp_path / "store", tmp_path / "tfds") == 0
    for source in ("store", "tfds"):
        arguments = ("--data", tmp_path / source, "--out", tmp_path / f"{source}-run")
        assert command("train", trained.path / "config.toml", *arguments) == 0
        assert_trees_close(jaxsz.load(tmp_path / f"{source}-run").weights, trained.weights, rtol=0)


def test_a_model_and_a_loss_of_ones_own(corpus, quick, tmp_path, capsys):
    (tmp_path / "mine.py").write_text(PLUGIN)
    own = ["model.name=test-line-length", "model.width=3", "loss.name=cross_entropy+test-constant"]
    arguments = ("eegnet", *own, "--data", corpus, "--out", tmp_path / "run", *words(quick))
    assert command("train", *arguments) == 2
    assert "--plugin" in capsys.readouterr().err
    assert command("train", *arguments, "--plugin", tmp_path / "mine.py") == 0
    assert (
        json.loads((tmp_path / "run" / "history.jsonl").read_text().splitlines()[0])["loss"] > 100
    )
    assert jaxsz.load(tmp_path / "run").weights["params"]["Dense_0"]["kernel"].shape == (1, 4, 3)


def test_bad_input_exits_with_2_and_one_message(trained, corpus, tmp_path, capsys):
    write_corpus(tmp_path / "calm", patients=3, recordings=1, minutes=1, seizures_per_hour=0)
    write_corpus(tmp_path / "few", patients=2, recordings=1, minutes=3)
    (tmp_path / "notes.edf").write_text("Not EEG. " * 100)
    out, edf = ("--out", tmp_path / "out"), next(corpus.rglob("*.edf"))
    for arguments, message in (
        (("train", "egnet", "--data", corpus, *out), "nearest recipe is eegnet"),
        (("train", "eegnet", "--data", corpus, *out, "train.step=1"), "nearest is train.steps"),
        (("train", "eegnet", "--data", corpus, *out, "task=detection", "model.tie=up"), "tie"),
        (("train", "eegnet", "--data", tmp_path / "none", *out), "does not exist"),
        (("train", "eegnet", "--data", tmp_path / "calm", *out), "one class"),
        (("train", "eegnet", "--data", tmp_path / "few", *out, "task=detection"), "too few"),
        (("crossval", "eegnet", "--data", corpus, *out, "--folds", 7), "7 folds need 7 patients"),
        (("detect", trained.path, tmp_path / "none.edf", *out), "none.edf"),
        (("detect", trained.path, tmp_path / "notes.edf", *out), "notes.edf"),
        (("detect", trained.path, edf, *out, "--false-alarms-per-day", 1), "too short"),
        (("detect", corpus, edf, *out), "not a finished run"),
        (("detect", trained.path, edf, "--out", tmp_path / "notes.edf"), "cannot be written"),
    ):
        assert command(*arguments) == 2
        output = capsys.readouterr()
        assert output.out == "" and output.err.splitlines()[-1].startswith("jaxsz: ")
        assert message in output.err.splitlines()[-1]
        assert not (tmp_path / "out").exists()


def test_a_killed_run_ends_as_an_unbroken_one(corpus, quick, tmp_path):
    settings = quick | {"train.steps": 60, "train.eval_every": 20, "train.checkpoint_seconds": 0}
    unbroken = jaxsz.train("tie-eegnet-small", corpus, tmp_path / "unbroken", settings)
    out = tmp_path / "broken"
    arguments = ["train", "tie-eegnet-small", "--data", corpus, "--out", out, *words(settings)]

    for name, code, first_step in (("SIGKILL", -signal.SIGKILL, 0), ("SIGTERM", 143, 20)):
        fault = {"FAULT": name, "FAULT_AFTER": "25", "JAX_NUM_CPU_DEVICES": str(jax.device_count())}
        (process,) = run_together((arguments, fault))
        assert (process.status, process.steps[0]) == (code, first_step), process.err
        assert not (out / "metrics.json").exists()
    assert command(*arguments, "seed=1") == 2
    assert command(*arguments) == 0
    assert_trees_close(jaxsz.load(out).weights, unbroken.weights, rtol=0)
    for name in ("history.jsonl", "metrics.json"):
        assert (out / name).read_text() == (unbroken.path / name).read_text()


def test_a_terminal_without_a_letter_gets_its_escape(tmp_path, monkeypatch):
    (tmp_path / "mine.toml").write_text('extends = "trees"\ndescription = "Anfälle"', "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert command("recipes", tmp_path / "mine.toml") == 0
    sys.stdout.flush()
    assert rb"Anf\xe4lle" in written.getvalue()
