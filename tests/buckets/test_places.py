import os
import sys
from pathlib import Path

import pytest

import jaxsz
from data_pipeline import places
from data_pipeline.errors import InputError
from jaxsz.recipes import load_recipe
from jaxsz.runs.files import open_folder, write_whole
from jaxsz.training.folders import claim

pytestmark = pytest.mark.xdist_group("buckets")


def files_in(folder):
    return {str(f.relative_to(folder)): f.read_text() for f in folder.rglob("*") if f.is_file()}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("runs/a:b", Path("runs/a:b")),
        ("C:/runs", Path("C:/runs")),
        ("file:///data/my%20run", Path("/data/my run")),
        ("file://localhost/data", Path("/data")),
        (Path("file:///data"), Path("/data")),
        ("GS://b//run/", "gs://b/run"),
        (Path("s3://b/run"), "s3://b/run"),
    ],
)
def test_paths_and_urls_are_told_apart(given, meant):
    assert places.locate(given) == meant


@pytest.mark.parametrize("out", ["az://b/run", Path("az://b/run"), "s3://", "s3://b/../c"])
def test_the_library_refuses_a_bad_url_before_it_prepares_anything(out, corpus, bucket):
    with pytest.raises(InputError, match="://"):
        jaxsz.train("trees", corpus, out)
    assert not list(Path().iterdir()) and not list(Path(os.environ["JAXSZ_CACHE"]).iterdir())


def test_what_is_absent_is_named(bucket, monkeypatch):
    with pytest.raises(InputError, match=f"nothing at {bucket}/store"):
        places.staged(f"{bucket}/store")
    with pytest.raises(InputError, match=f"{bucket}-not/run cannot be read"):
        open_folder(f"{bucket}-not/run")
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(InputError, match=r"pip install '\.\[s3\]'"):
        open_folder(f"{bucket}/run")


def test_only_what_has_changed_is_downloaded_again(bucket, s3, server, monkeypatch):
    held = {"same": "1", "changed": "2", "sub/gone": "3", "torn": "4", "old.f16": "5"}
    s3.pipe({f"{bucket}/data/{name}": text.encode() for name, text in held.items()})
    s3.pipe({f"{bucket}/data-too/other": b"6", f"{bucket}/data/.hidden": b"7"})
    folder = places.staged(f"{bucket}/data")
    assert files_in(folder) == held and folder.name == "data"
    s3.pipe(f"{bucket}/data/changed", b"8")
    s3.rm([f"{bucket}/data/sub/gone", f"{bucket}/data/old.f16"])
    (folder / "torn").write_text("")
    monkeypatch.setattr(places, "_mirrors", {})
    server.requests.clear()
    # A job may still be reading the old shard.
    assert files_in(places.staged(f"{bucket}/data")) == {
        "same": "1",
        "changed": "8",
        "torn": "4",
        "old.f16": "5",
    }
    assert {r.rpartition("/")[2] for r in server.requests if "/data/" in r} == {"changed", "torn"}
    assert places.staged(f"{bucket}/data/same").read_text() == "1"


def test_a_job_that_began_while_another_prepared_its_data_is_not_overwritten(bucket, s3):
    folder = open_folder(f"{bucket}/run")
    s3.pipe(f"{bucket}/run/origin.json", b'{"kind": "crossval"}')
    with (
        pytest.raises(InputError, match="kind: crossval -> run"),
        claim(folder, load_recipe("trees"), {"kind": "run"}),
    ):
        pass


def test_a_later_job_stops_an_earlier_one(bucket, s3, new_machine, monkeypatch):
    places.take_over(first := open_folder(f"{bucket}/run"))
    write_whole(first / "note", "first")
    with monkeypatch.context() as patch:
        patch.setattr(places, "_mirrors", {})
        patch.setattr(places, "_scratch", [])
        places.take_over(second := open_folder(f"{bucket}/run"))
        write_whole(second / "note", "second")
    with pytest.raises(InputError, match="A later job has taken over"):
        write_whole(first / "note", "first again")
    assert s3.cat(f"{bucket}/run/note") == b"second"
