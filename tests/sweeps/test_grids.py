import csv
import json
import logging
import re
import shutil
import statistics

import jax
import numpy as np
import pytest

import jaxsz
from jaxsz.cli import main
from jaxsz.parallel.mesh import Placement
from jaxsz.recipes import load_recipe
from jaxsz.sweeps import memory
from jaxsz.training import population
from jaxsz.training.checkpoints import Checkpoints
from tests.steps import assert_trees_close, make_spec
from tests.sweeps.commands import RECIPE

pytestmark = pytest.mark.xdist_group("grids")

ONE_DEVICE = {"train.devices": 1}
TABLE = f"""
recipe = '{RECIPE}'
folds = 2
[[variants]]
name = "=1+1"
grid.train.learning_rate = [1e-5, 3e38, 0.02]
[[variants]]
recipe = "trees"
train.steps = 2
model.iterations = 2
"""


def populations(out):
    paths = sorted(out.glob("populations/*/runs.json"), key=lambda path: int(path.parent.name))
    return [[tuple(run) for run in json.loads(path.read_text())] for path in paths]


@pytest.fixture(scope="module")
def table(plugin, corpus, tmp_path_factory):
    """The file, folder and metrics of a finished sweep."""
    folder = tmp_path_factory.mktemp("table")
    (folder / "sweep.toml").write_text(TABLE)
    metrics = jaxsz.sweep(folder / "sweep.toml", corpus, folder / "out", ONE_DEVICE)
    return folder / "sweep.toml", folder / "out", metrics


def test_numbers_share_a_population_and_other_shapes_do_not(table):
    assert populations(table[1]) == [
        *([(0, 0), (1, 0), (2, 0)], [(3, 0)]),
        *([(0, 1), (1, 1), (2, 1)], [(3, 1)]),
    ]


def test_the_neighbour_of_a_diverged_trial_equals_a_cross_validation(table, corpus, tmp_path):
    _, out, metrics = table
    rows = {row["trial"]: row for row in metrics["trials"]}
    assert (rows[1]["status"], rows[1]["rank"], rows[1]["runs"]) == ("diverged", None, [])
    alone = jaxsz.crossval(RECIPE, corpus, tmp_path, ONE_DEVICE | {"folds": 2})
    for fold, run in enumerate(rows[2]["runs"]):
        expected = jaxsz.load(tmp_path / f"fold-{fold}").weights
        assert_trees_close(jaxsz.load(out / run).weights, expected, atol=1e-5)
    assert rows[2]["test"]["score"] == pytest.approx(alone["window"]["auroc"], abs=1e-3)


def test_a_finished_sweep_compares_any_two_trials(table, corpus, tmp_path, capsys):
    file, out, metrics = table
    copy = shutil.copytree(out, tmp_path / "copy")
    command = ["sweep", str(file), f"--data={corpus}", f"--out={copy}", "train.devices=1"]
    scores = {row["trial"]: row["test"]["score"] for row in metrics["trials"] if row["rank"]}
    assert main([*command, "control=3"]) == 0
    assert f"{scores[2] - scores[3]:+.3f} (" in capsys.readouterr().out
    with (copy / "table.csv").open(encoding="utf-8") as text:
        rows = {row["trial"]: row for row in csv.DictReader(text)}
    assert float(rows["0"]["difference"]) == pytest.approx(scores[0] - scores[3])
    assert rows["1"]["difference"] == rows["3"]["difference"] == ""
    assert main([*command, "control=4"]) == 2


def test_validation_alone_decides_the_order(table, corpus, tmp_path):
    file, out, metrics = table
    copy = shutil.copytree(out, tmp_path / "copy")
    # Validation scores for each fold, which the test scores contradict.
    planted = {0: (0.9, 0.6), 2: (0.7, 0.9), 3: (0.5, 0.5)}
    for trial, scores in planted.items():
        for fold, score in enumerate(scores):
            path = copy / f"trials/{trial}/seed-0-fold-{fold}/metrics.json"
            run = json.loads(path.read_text())
            run["validation"]["window"]["auroc"], run["window"]["auroc"] = score, 1 - score
            path.write_text(json.dumps(run))
    ranked = jaxsz.sweep(file, corpus, copy, ONE_DEVICE)
    assert [row["trial"] for row in ranked["trials"]] == [2, 0, 3, 1]
    assert ranked["trials"][0]["validation"]["sd"] == pytest.approx(statistics.stdev([0.7, 0.9]))
    assert jaxsz.load(copy / "best").metrics["sweep"] == {"trial": 2, "test_helped_choose": True}
    # Fold 0 alone chooses trial 0, and fold 1 trial 2.
    assert ranked["chosen_in_split"] == [0, 2]
    assert ranked["window"]["auroc"] == pytest.approx(0.1)
    assert ranked["per_patient"].keys() == metrics["per_patient"].keys()


def test_the_command_prints_the_table_and_trains_nothing_again(table, corpus, capsys):
    file, out, metrics = table
    written = {path: path.stat().st_mtime_ns for path in out.rglob("*.safetensors")}
    assert main(["sweep", str(file), "--data", str(corpus), "--out", str(out)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "(simulated)" in lines[0]
    assert " ".join(lines[1].split()).endswith("validation test test - trial 0 (95%)")
    assert lines[2].split()[:2] == ["1", str(metrics["best"]["trial"])]
    assert lines[5].endswith("diverged") and "not used for choosing" in lines[6]
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_the_csv_has_the_ranking_and_no_formula(table):
    with (table[1] / "table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["rank"] for row in rows] == ["1", "2", "3", ""]
    assert {row["name"] for row in rows} == {"'=1+1", ""}
    assert float(rows[0]["validation"]) == table[2]["trials"][0]["validation"]["score"]


def test_another_sweep_or_a_run_is_not_overwritten(table, corpus):
    file, out, _ = table
    with pytest.raises(jaxsz.InputError, match=r"differs in .*seed: 0 -> 1"):
        jaxsz.sweep(file, corpus, out, {"seed": 1})
    with pytest.raises(jaxsz.InputError, match="belongs to something else"):
        jaxsz.sweep(file, corpus, out / "best", ONE_DEVICE)


def test_a_trial_that_cannot_be_built_is_named_before_any_training(sweep_file, corpus, tmp_path):
    with pytest.raises(jaxsz.InputError, match=r"Trial 1 \(model.width=101\).*too wide"):
        jaxsz.sweep(sweep_file("grid.model.width = [4, 101]"), corpus, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_sixteen_margins_compile_once_over_eight_devices(sweep_file, corpus, tmp_path, caplog):
    margins = np.arange(0.1, 0.86, 0.05).round(2).tolist()
    file = sweep_file(f"settings.loss.name = 'wmw'\ngrid.loss.margin = {margins}")
    with jax.log_compiles(), caplog.at_level(logging.WARNING, "jax"):
        metrics = jaxsz.sweep(file, corpus, tmp_path / "out")
    compiled = [r.message for r in caplog.records if re.match(r"Compiling jit\(\w", r.message)]
    # Two for the first weights, the step, the loss, and the passes to encode, validate and score.
    assert len(compiled) <= 7
    (step,) = [
        message for message in compiled if "uint32[16,2]" in message and "int32[16]" in message
    ]
    assert "'trial': 8" in step
    assert len(metrics["trials"]) == 16 and len(populations(tmp_path / "out")) == 1

    best, seated = tmp_path / "out/best", metrics["best"]["trial"]
    assert jaxsz.load(best).config.loss.margin == margins[seated]
    alone, together = jaxsz.load(best).evaluate(corpus), jaxsz.load(best).metrics
    for score in ("auroc", "brier"):
        assert alone["window"][score] == pytest.approx(together["window"][score])
    assert not metrics["test_helped_choose"] and (best / "history.jsonl").read_text()
    own, all_ = (Checkpoints(p / "checkpoints") for p in (best, best.parent / "populations/0"))
    assert_trees_close(own.named_arrays(), population.take(all_.named_arrays(), [seated]))


def test_a_population_is_cut_into_equal_parts_that_fit(sweep_file, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "network_bytes", lambda *_, **__: 10**9)
    file = sweep_file("memory_gb = 5.5\ninitialisations = 3\ngrid.model.gain = [1, 2]")
    metrics = jaxsz.sweep(file, corpus, tmp_path / "out", ONE_DEVICE)
    assert [len(runs) for runs in populations(tmp_path / "out")] == [3, 3]
    kernels = [
        jaxsz.load(tmp_path / "out" / run).weights["params"]["Dense_0"]["kernel"].tobytes()
        for row in metrics["trials"]
        for run in row["runs"]
    ]
    assert len(set(kernels)) == 6


def test_the_memory_estimate_lies_above_the_compilers(plugin):
    config = load_recipe(RECIPE, ONE_DEVICE | {"train.batch_size": 256})
    spec = make_spec(config)
    program, state, batch = memory.abstract_step(config, spec, plugin(spec).stages()[0])
    step = population.compiled_step(program, Placement.alone())
    needed = step.lower(state, batch).compile().memory_analysis().temp_size_in_bytes
    assert needed <= memory.network_bytes(config, spec) <= 5 * needed


def test_candidates_compete_inside_each_trial(sweep_file, corpus, tmp_path):
    text = "settings.candidates.train.learning_rate = [3e38, 0.02]\n[[variants]]\n[[variants]]\n"
    file = sweep_file(text + "train.learning_rate = 0.01")
    metrics = jaxsz.sweep(file, corpus, tmp_path / "out", ONE_DEVICE)
    assert populations(tmp_path / "out") == [[(0, 0), (1, 0)]]
    members = [jaxsz.load(tmp_path / f"out/trials/{n}/seed-0").record.members for n in (0, 1)]
    assert members == [[{"train.learning_rate": 0.02}], [{}]]
    assert all(row["rank"] for row in metrics["trials"])
