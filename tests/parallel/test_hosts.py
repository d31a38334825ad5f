"""Two processes on loopback, through the real command."""

import json
import signal

import pytest

import jaxsz
from data_pipeline.simulate import write_corpus
from jaxsz.parallel import hosts
from tests.steps import assert_trees_close
from tests.sweeps.commands import RECIPE, on_two_hosts, own_model


def test_two_hosts_survive_a_kill_and_a_sigterm_and_give_the_result_of_one(corpus, tmp_path):
    out = tmp_path / "two"
    command = ["train", RECIPE, "--data", corpus, "--out", out, "--json"]
    command += ["train.steps=200", "train.eval_every=20", "train.patience=99"]

    kill = {"FAULT": "SIGKILL", "FAULT_AFTER": "25"}
    first, second = on_two_hosts(*command, "train.checkpoint_seconds=0", environments=({}, kill))
    assert second.status == -signal.SIGKILL, second.err
    assert first.status == 1 and "Another host has stopped" in first.err, first.err
    assert "Traceback" not in first.err

    stop = {"FAULT": "SIGTERM", "FAULT_AFTER": "2"}
    first, second = on_two_hosts(*command, environments=({}, stop))
    assert first.steps[0] == 20 and first.steps == second.steps, first.err
    assert first.status == second.status == 128 + signal.SIGTERM, first.err + second.err
    saved = first.steps[-1] + 1
    assert f"Saved step {saved}." in first.err

    first, second = on_two_hosts(*command)
    assert first.status == second.status == 0, first.err + second.err
    assert first.steps == second.steps == list(range(saved, 200))
    assert first.rows == second.rows == {8}  # Of a batch of 16.
    assert second.out == "" and "Going on" in first.err and "Going on" not in second.err

    settings = {"train.steps": 200, "train.eval_every": 20, "train.patience": 99}
    with own_model():
        alone = jaxsz.train(RECIPE, corpus, tmp_path / "one", settings | {"train.devices": 1})
        assert_trees_close(jaxsz.load(out).weights, alone.weights, atol=1e-4)
    scores = json.loads(first.out)["window"]
    assert scores["count"] == alone.metrics["window"]["count"]
    assert scores["auroc"] == pytest.approx(alone.metrics["window"]["auroc"], abs=1e-3)


def test_two_hosts_adapt_as_one_does(corpus, tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    write_corpus(target, patients=2, recordings=1, minutes=3, sfreq=128, site="b")
    settings = {"adapt.seizure_share": 0.3, "train.steps": 8}
    with own_model():
        jaxsz.train(RECIPE, corpus, source, {"train.devices": 1})
        alone = jaxsz.adapt(source, target, tmp_path / "one", settings)
        command = ["adapt", source, "--target", target, "--out", tmp_path / "two"]
        first, second = on_two_hosts(*command, *(f"{k}={v}" for k, v in settings.items()))
        assert first.status == second.status == 0, first.err + second.err
        assert first.rows == second.rows == {16}  # Of 16 windows from each site.
        assert not alone.metrics["adaptation_undone"]
        # Rounding can switch one of the discriminator's ReLUs, which moves a weight by 2e-4.
        assert_trees_close(jaxsz.load(tmp_path / "two").weights, alone.weights, atol=1e-3)


def test_a_host_with_other_settings_ends_the_job(corpus, tmp_path):
    command = ["train", "trees", "--data", corpus, "--out", tmp_path, "train.steps=2"]
    first, second = on_two_hosts(*command, second=["seed=1"])
    assert second.status == 2 and "Host 1 has other settings or data" in second.err, second.err
    assert first.status == 1 and "Another host has stopped" in first.err, first.err


def test_hosts_that_share_no_disk_are_refused_and_keep_no_compiled_programs(corpus, tmp_path):
    command = ["train", "trees", "--data", corpus, "--out", tmp_path / "here", "train.steps=2"]
    caches = [{"JAXSZ_CACHE": str(tmp_path / name)} for name in "ab"]
    for host in on_two_hosts(*command, second=["--out", tmp_path / "there"], environments=caches):
        assert host.status == 2 and "Host 1 does not see what host 0 writes" in host.err, host.err
    assert [path.name for path in (tmp_path / "here").iterdir()] in ([], [".lock"])
    assert not list(tmp_path.glob("*/compiled/*"))


def test_hosts_are_one_worker_of_a_search(corpus, tmp_path):
    file = tmp_path / "search.toml"
    file.write_text(
        f"recipe = '{RECIPE}'\nat_once = 2\n[search]\ntrials = 2\n"
        "space.train.learning_rate = { low = 1e-3, high = 1e-1, log = true }"
    )
    command = ["sweep", file, "--data", corpus, "--out", tmp_path / "two", "--json"]
    first, second = on_two_hosts(*command, environments=[{"JAX_NUM_CPU_DEVICES": "2"}] * 2)
    assert first.status == second.status == 0, first.err + second.err
    assert first.steps == second.steps == list(range(40)) and second.out == ""
    with own_model():
        alone = jaxsz.sweep(file, corpus, tmp_path / "one", {"train.devices": 1})
        for mine, theirs in zip(json.loads(first.out)["trials"], alone["trials"], strict=True):
            assert mine["settings"] == theirs["settings"]
            runs = (jaxsz.load(tmp_path / name / mine["runs"][0]) for name in ("two", "one"))
            assert_trees_close(*(run.weights for run in runs), atol=1e-4)


@pytest.mark.parametrize(
    "arguments", [("127.0.0.1", 2, 0), ("127.0.0.1:x", 2, 0), ("127.0.0.1:1", 2, 2), (":1", 2, 0)]
)
def test_a_bad_address_or_number_is_refused_before_joining(arguments):
    with pytest.raises(jaxsz.InputError, match="HOST:PORT"):
        hosts.join(*arguments)


def test_a_signal_after_the_last_check_is_not_lost():
    with pytest.raises(SystemExit) as stop, hosts.stop_requests():
        signal.raise_signal(signal.SIGTERM)
    assert stop.value.code == 128 + signal.SIGTERM
