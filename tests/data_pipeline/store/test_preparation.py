"""A store survives kills, rivals, full disks, bad files and changes."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

from data_pipeline.cache import digest
from data_pipeline.corpus import Event
from data_pipeline.errors import InputError
from data_pipeline.signal.windows import Windowing
from data_pipeline.store import reuse, shards
from data_pipeline.store.dataset import open_store, prepare
from tests.data_pipeline.edf_files import (
    PREPROCESSING,
    SETTINGS,
    eeg,
    everything,
    opened,
    preprocess,
    write_corpus,
    write_edf,
)

PREPARE = f"prepare(sys.argv[1], sys.argv[2], **{SETTINGS})"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def start(corpus, store, setup=""):
    imports = "import os, sys\nfrom data_pipeline.store.dataset import prepare"
    command = [sys.executable, "-c", "\n".join([imports, setup, PREPARE]), corpus, store]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def content(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder): file.read_bytes() for file in files}


@pytest.fixture
def corpus(tmp_path):
    return write_corpus(tmp_path / "corpus", patients=4)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def unbroken(corpus, tmp_path):
    prepare(corpus, tmp_path / "unbroken", **SETTINGS)
    return content(tmp_path / "unbroken")


@pytest.fixture
def prepared_names(monkeypatch):
    """Collects the name of each file that is preprocessed."""
    names, original = [], shards.Preprocessor

    def spy(recording, *settings):
        names.append(recording.name)
        return original(recording, *settings)

    monkeypatch.setattr(shards, "Preprocessor", spy)
    return names


def test_a_store_holds_the_preprocessed_signal_and_its_events(corpus, store):
    dataset = prepare(corpus, store, **SETTINGS)
    assert [(r.patient, r.events) for r in dataset.recordings] == [
        (f"p{i}", (Event(6, 6),)) for i in range(4)
    ]
    expected = [preprocess(corpus / f"p{i}.edf")[0] for i in range(4)]
    np.testing.assert_array_equal(everything(open_store(store), Windowing(20, 20)), expected)


KILL = """
import itertools, signal
from data_pipeline.store import shards
shards.core_count = lambda: 1
calls, original = itertools.count(1), os.{call}
def fatal(*arguments):
    if next(calls) == {count}:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments)
os.{call} = fatal
"""


@posix
@pytest.mark.parametrize(
    ("call", "count", "left"),
    [("replace", 1, 4), ("fsync", 3, 2), ("replace", 5, 3), ("replace", 10, 0), ("replace", 11, 0)],
    ids=["at the start", "within a shard", "before its note", "before the table", "after it"],
)
def test_a_killed_prepare_goes_on_to_the_same_store(
    corpus, store, unbroken, prepared_names, call, count, left
):
    process = start(corpus, store, KILL.format(call=call, count=count))
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    assert content(store) != unbroken
    if 0 < left < 4:
        with pytest.raises(InputError, match="unfinished store"):
            opened(store)
    prepare(corpus, store, **SETTINGS)
    assert content(store) == unbroken
    assert len(prepared_names) == left


SLOW = """
import time
original = os.fsync
os.fsync = lambda file: (print("shard", flush=True), time.sleep(0.2), original(file))
"""


def test_two_processes_share_one_store(corpus, store, unbroken, prepared_names):
    rival = start(corpus, store, SLOW)
    assert "shard" in rival.stdout.readline()
    prepare(corpus, store, **SETTINGS)
    rival.communicate()
    assert rival.returncode == 0
    assert not prepared_names
    assert content(store) == unbroken


@posix
def test_a_write_that_the_system_refuses_ends_in_one_message(corpus, store, unbroken):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))"
    _, message = start(corpus, store, limit).communicate()
    assert f"InputError: Cannot write to {store}: the disk is full" in message
    assert not list(store.rglob("*.partial"))
    prepare(corpus, store, **SETTINGS)
    assert content(store) == unbroken


def test_a_disk_that_fills_keeps_the_finished_shards(corpus, store, unbroken, monkeypatch):
    room = [None, None]

    def fsync(_):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        room.pop()

    with monkeypatch.context() as patch, pytest.raises(InputError, match="the disk is full"):
        patch.setattr(shards, "core_count", lambda: 1)
        patch.setattr(os, "fsync", fsync)
        prepare(corpus, store, **SETTINGS)
    assert len(list(store.rglob("*.f16"))) == 2
    prepare(corpus, store, **SETTINGS)
    assert content(store) == unbroken


def test_space_is_estimated_beforehand(corpus, store, monkeypatch, prepared_names):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="needs 369kB"):  # 80 s of 18 channels at 128 Hz.
        prepare(corpus, store, **SETTINGS)
    assert not prepared_names


@pytest.mark.parametrize("cached", [False, True])
def test_only_what_changed_is_prepared_again(corpus, store, prepared_names, cached):
    def update():
        prepared_names.clear()
        return opened(corpus) if cached else prepare(corpus, store, **SETTINGS)

    update()
    update()
    assert not prepared_names
    before = (corpus / "p1.edf").stat()
    write_edf(corpus / "p1.edf", eeg(seed=77))
    os.utime(corpus / "p1.edf", ns=(before.st_atime_ns, before.st_mtime_ns))
    (corpus / "manifest.csv").write_text("file,patient,onset,duration\np0.edf,x,1,2\np1.edf,y,,")
    dataset = update()
    assert prepared_names == ["p1.edf"]
    assert [(r.patient, r.events) for r in dataset.recordings] == [("x", (Event(1, 2),)), ("y", ())]
    signals = everything(dataset, Windowing(20, 20))
    np.testing.assert_array_equal(signals[1], preprocess(corpus / "p1.edf")[0])
    assert cached or len(list(store.rglob("*.f16"))) == 2


@pytest.mark.parametrize("cached", [False, True])
def test_the_same_content_is_read_once_and_not_prepared_again(
    corpus, store, prepared_names, monkeypatch, cached
):
    def update():
        prepared_names.clear()
        return opened(corpus) if cached else prepare(corpus, store, **SETTINGS)

    before = update().recordings
    (corpus / "p0.edf").chmod(0o600)
    os.link(corpus / "p1.edf", corpus.parent / "link")
    shutil.copyfile(corpus / "p2.edf", corpus.parent / "copy").replace(corpus / "p2.edf")
    assert update().recordings == before
    assert not prepared_names
    monkeypatch.setattr(reuse, "origin_of", None)  # Now nothing may be read.
    assert update().recordings == before


def test_one_changed_sample_is_found(corpus, store, prepared_names):
    prepare(corpus, store, **SETTINGS)
    path, before = corpus / "p3.edf", (corpus / "p3.edf").stat()
    data = bytearray(path.read_bytes())
    data[len(data) * 3 // 8] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    prepare(corpus, store, **SETTINGS)
    assert prepared_names[4:] == ["p3.edf"]


def test_sidecars_prepare_again_only_what_they_change(tmp_path, prepared_names):
    stem = tmp_path / "bids/sub-1/eeg/sub-1_task-a"
    write_edf(stem.with_name(f"{stem.name}_eeg.edf"), eeg())

    def update(ending, text):
        prepared_names.clear()
        stem.with_name(f"{stem.name}_{ending}").write_text(text)
        return opened(tmp_path / "bids", montage="double-banana").recordings[0]

    head = "onset,duration,trial_type\n"
    update("events.tsv", head + "1,2,seizure")
    assert (update("events.tsv", head + "3,2,seizure").events, prepared_names) == (
        (Event(3, 2),),
        [],
    )
    assert update("events.tsv", head + "8,0,boundary").pieces == ((0, 1024), (8, 1536))
    assert update("channels.tsv", "name,status\nFZ,bad").missing == ("FZ-CZ",)


def test_a_store_of_the_first_release_keeps_what_is_still_right(corpus, store, prepared_names):
    write_edf(corpus / "p1.edf", eeg(), stamps=range(20), notes=b"+8\x14boundary\x14\0")
    right = prepare(corpus, store, **SETTINGS).recordings
    # That release named a shard by its file's times, noted no origin, and knew no such seam.
    journal, old = json.loads((store / "shards/all.json").read_text()), {}
    settings = digest(1, json.loads(json.dumps(asdict(PREPROCESSING))))
    for recording in right:
        status = (corpus / recording.name).stat()
        stamp = f"{status.st_size}@{status.st_mtime_ns}@{status.st_ctime_ns} "
        name = digest(settings, recording.name, stamp) + ".f16"
        (store / "shards" / recording.shard).rename(store / "shards" / name)
        old[name] = journal[recording.shard] | {"pieces": [[0.0, 2560]]}
        del old[name]["origin"]
    (store / "shards/all.json").write_text(json.dumps(old))
    prepared_names.clear()
    assert [r.pieces for r in prepare(corpus, store, **SETTINGS).recordings] == [
        r.pieces for r in right
    ]
    assert prepared_names == ["p1.edf"]


def test_other_settings_are_refused_by_a_store_and_kept_apart_in_the_cache(corpus, store):
    prepare(corpus, store, **SETTINGS)
    before = content(store)
    with pytest.raises(InputError, match=r"sfreq=128\.0, not 64\.0"):
        prepare(corpus, store, **SETTINGS | {"sfreq": 64})
    with pytest.raises(InputError, match=r"low_hz=0\.5, not 1\.0"):
        opened(store, low_hz=1)
    with pytest.raises(InputError, match="without T3-C3"):
        opened(store, montage="tcp")
    assert content(store) == before
    first, second = opened(corpus), opened(corpus, sfreq=64)
    assert [everything(d, Windowing(4, 4)).shape[1] for d in (first, second)] == [512, 256]


def test_a_damaged_shard_is_noticed_and_mended(corpus, store, unbroken):
    prepare(corpus, store, **SETTINGS)
    os.truncate(next(store.rglob("*.f16")), 1000)
    with pytest.raises(InputError, match="or cut short"):
        open_store(store)
    prepare(corpus, store, **SETTINGS)
    assert content(store) == unbroken


@pytest.mark.parametrize("name", ["thesis.tex", "settings.json"])
def test_a_folder_with_other_files_is_left_alone(corpus, store, name):
    store.mkdir()
    (store / name).write_text('{"theme": "dark"}')
    before = content(store)
    with pytest.raises(InputError, match="other files"):
        prepare(corpus, store, **SETTINGS)
    assert content(store) == before


def test_another_corpus_does_not_replace_a_store(corpus, store):
    prepare(corpus, store, **SETTINGS)
    opened(corpus)
    before = content(store)
    (corpus / "p0.edf").rename(corpus / "new.edf")
    (corpus / "manifest.csv").write_text("file,patient\nnew.edf,x")
    with pytest.raises(InputError, match="would lose its own"):
        prepare(corpus, store, **SETTINGS)
    assert content(store) == before
    assert [r.name for r in opened(corpus).recordings] == ["new.edf"]


def test_a_file_is_no_store(corpus):
    with pytest.raises(InputError, match=r"manifest\.csv is a file"):
        prepare(corpus, corpus / "manifest.csv", **SETTINGS)


def test_bad_files_are_skipped_and_listed(corpus, store, caplog, monkeypatch):
    (corpus / "p0.edf").write_text("<html>")
    write_edf(corpus / "p1.edf", eeg()[:3])
    blocks = shards.Preprocessor.blocks

    def failing(self, *arguments):
        yield from blocks(self, *arguments)
        if self._recording.name == "p2.edf":
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(shards.Preprocessor, "blocks", failing)
    dataset = prepare(corpus, store, **SETTINGS)
    assert [r.name for r in dataset.recordings] == ["p3.edf"]
    causes = ["cannot be read as EDF", "gives 2 of the 18 channels", "Input/output error"]
    for i, (problem, cause) in enumerate(zip(open_store(store).problems, causes, strict=True)):
        assert problem.startswith(f"Skipped p{i}.edf")
        assert cause in problem
        assert problem in caplog.text
    assert len(list((store / "shards").iterdir())) == 2
    assert str(corpus) not in (store / "store.json").read_text()


def test_a_corpus_without_a_usable_file_is_refused(corpus):
    for file in corpus.glob("*.edf"):
        file.write_bytes(b"")
    with pytest.raises(InputError, match=r"None of the 4 recordings.*p0\.edf cannot be read"):
        opened(corpus)


def test_late_events_and_short_recordings_are_reported(corpus, caplog):
    write_edf(corpus / "p1.edf", eeg(3))
    rows = ["file,patient,onset,duration", "p0.edf,a,15,10", "p0.edf,a,99,1", "p1.edf,b,,"]
    (corpus / "manifest.csv").write_text("\n".join(rows))
    dataset = opened(corpus)
    assert dataset.recordings[0].events == (Event(15, 5),)
    assert set(dataset.windows(Windowing(4, 2)).recording) == {0}
    for words in ("were clipped", "were left out", "p1.edf: It is shorter than a window of 4 s"):
        assert any(words in problem for problem in dataset.problems)
        assert words in caplog.text


def test_names_and_birthdays_stay_in_the_header(corpus, store):
    write_edf(corpus / "p0.edf", eeg(), patient="0123 F 02-MAY-1951 SECRET_NAME")
    prepare(corpus, store, **SETTINGS)
    assert not any(b"SECRET" in data or b"MAY-1951" in data for data in content(store).values())
