"""Every command on a bucket, against the same command on a local folder."""

import json
import signal
from pathlib import Path

import pytest

import jaxsz
from jaxsz.cli import main
from tests.steps import assert_trees_close
from tests.sweeps.commands import RECIPE, on_two_hosts, own_model, run_together

pytestmark = pytest.mark.xdist_group("buckets")

SETTINGS = ["train.devices=1", "train.eval_every=10", "train.patience=99", "train.steps=40"]


@pytest.fixture(autouse=True)
def model():
    with own_model():
        yield


def command(*arguments):
    return main([str(argument) for argument in arguments])


def test_a_run_survives_a_kill_and_the_loss_of_its_server(
    corpus, bucket, s3, server, new_machine, tmp_path, capsys
):
    store, out = f"{bucket}/store", f"{bucket}/runs/first"
    assert command("prepare", corpus, store, "--recipe", RECIPE) == 0
    train = ["train", RECIPE, "--data", store, "--out", out, "train.checkpoint_seconds=0"]

    def checkpoints():
        return sorted(Path(name).name for name in s3.ls(f"{out}/checkpoints"))

    new_machine()
    kill = {"FAULT": "SIGKILL", "FAULT_AFTER": "15", "TMPDIR": str(tmp_path)}
    (killed,) = run_together(([*train, *SETTINGS], kill))
    assert killed.status == -signal.SIGKILL, killed.err
    assert checkpoints() == ["10"]

    new_machine()
    server.stop_at = f"PUT {out.removeprefix('s3:/')}/checkpoints/30/_CHECKPOINT_METADATA"
    assert command(*train, *SETTINGS) == 2
    server.start()
    log = capsys.readouterr().err
    assert "Going on from step 10." in log and f"{out} cannot be written" in log
    assert checkpoints() == ["20", "30"]
    s3.copy(out, shared := f"{bucket}/runs/two", recursive=True)

    new_machine()
    assert command(*train, *SETTINGS) == 0
    assert "Going on from step 20." in capsys.readouterr().err
    assert checkpoints() == ["40"] and not list(Path().iterdir())

    assert command("train", RECIPE, "--data", corpus, "--out", "unbroken", *SETTINGS) == 0
    for name in ("weights.safetensors", "history.jsonl"):
        assert s3.cat(f"{out}/{name}") == Path("unbroken", name).read_bytes()
    assert json.loads(s3.cat(f"{out}/run.json"))["data"] == [store]

    disks = [{"JAXSZ_CACHE": str(tmp_path / name)} for name in "ab"]
    for host in on_two_hosts(*train, *SETTINGS, "--out", shared, environments=disks):
        assert host.status == 0 and host.steps == list(range(20, 40)), host.err
    assert_trees_close(jaxsz.load(shared).weights, jaxsz.load(out).weights, atol=1e-4)


def test_a_run_in_a_bucket_is_used_as_a_local_one(trained, corpus, bucket, s3, capsys):
    run, data = f"{bucket}/run", f"{bucket}/ward"
    s3.put(str(trained.path), run, recursive=True)
    s3.put(str(corpus), data, recursive=True)
    scores = []
    for source, recordings, out in ((run, data, bucket), (trained.path, corpus, Path.cwd())):
        assert command("detect", source, recordings, "--out", f"{out}/found") == 0
        assert f"in {out}/found/" in capsys.readouterr().err
        assert command("score", recordings, f"{out}/found", "--json") == 0
        assert command("evaluate", source, "--data", recordings, "--out", f"{out}/scored") == 0
        assert command("inspect", recordings, "--json") == 0
        scores.append(capsys.readouterr().out)
    assert scores[0] == scores[1]
    sources = json.loads(s3.cat(f"{bucket}/scored/metrics.json"))["sources"]
    assert sources == {"run": run, "data": [data]}
    assert not list(jaxsz.load(run).path.glob("checkpoints"))
    assert command("export", run, f"{bucket}/model") == 0
    assert s3.exists(f"{bucket}/model/model.jaxexport")
    assert command("report", f"{bucket}/found") == 0
    assert "Left out" not in capsys.readouterr().err and s3.exists(f"{bucket}/found/report.html")


def test_a_search_goes_on_from_a_bucket(corpus, bucket, s3, server, new_machine, capsys):
    def search(out):
        space = {"train.learning_rate": {"low": 1e-3, "high": 1e-1, "log": True}}
        file = {"recipe": str(RECIPE), "at_once": 1, "search": {"trials": 2, "space": space}}
        settings = {"train.devices": 1, "train.steps": 20, "train.eval_every": 10}
        return jaxsz.sweep(file, corpus, out, settings | {"train.checkpoint_seconds": 0})

    server.stop_at = f"PUT {bucket[4:]}/sweep/populations/1/checkpoints/20/_CHECKPOINT_METADATA"
    with pytest.raises(jaxsz.InputError, match="cannot be written"):
        search(f"{bucket}/sweep")
    server.start()
    new_machine()
    assert search(f"{bucket}/sweep")["trials"] == search("here")["trials"]
    for name in ("table.csv", "best/weights.safetensors"):
        assert s3.cat(f"{bucket}/sweep/{name}") == Path("here", name).read_bytes()
    assert s3.exists(f"{bucket}/sweep/best/checkpoints/20/_CHECKPOINT_METADATA")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "trees", "--data", "ward", "--out", "az://b/run"], "unknown scheme az://"),
        (["prepare", "https://127.0.0.1/ward", "store"], "unknown scheme https://"),
        (["report", "file://elsewhere/run"], "names the host elsewhere"),
        (["demo", "--out", "s3://b/demo"], "Give a local path"),
        (["download", "bonn", "s3://b/bonn"], "Give a local path"),
    ],
)
def test_a_url_that_cannot_work_is_refused_and_nothing_is_written(
    arguments, message, bucket, capsys
):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2 and message in capsys.readouterr().err
    assert not list(Path().iterdir())
