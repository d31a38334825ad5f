"""Stores that several jobs use at once, with and without file locks, and cleaning the cache."""

import errno
import os
import shutil
import time

import numpy as np
import pytest

from data_pipeline import locks
from data_pipeline.signal.windows import Windowing
from data_pipeline.simulate import write_corpus
from data_pipeline.store.dataset import open_dataset, open_store, prepare
from jaxsz.cli import main
from jaxsz.sweeps.ledger import Ledger, RunId

fcntl = pytest.importorskip("fcntl")

SETTINGS = {"sfreq": 64, "low_hz": 0.5, "high_hz": 30, "notch": False}
DAY = 24 * 3600


@pytest.fixture
def ward(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path / "cache"))
    write(tmp_path / "ward", seed=0)
    return tmp_path / "ward"


def write(folder, seed):
    write_corpus(folder, patients=2, recordings=1, minutes=1, sfreq=128, seed=seed)


def break_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_leased_devices", {})
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)


def signals(dataset):
    windows = dataset.windows(Windowing(10, 10))
    return windows.gather(np.arange(len(windows)))[0]


def age(path, days):
    os.utime(path, (time.time() - days * DAY,) * 2)


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_writer_leaves_a_reader_its_shards(has_flock, ward, tmp_path, monkeypatch):
    if not has_flock:
        break_flock(monkeypatch, errno.ENOLCK)
    before = signals(prepare(ward, store := tmp_path / "store", **SETTINGS))
    reader = open_store(store)
    write(tmp_path / "other", seed=1)
    for old, new in zip(
        *(sorted(f.rglob("*.edf")) for f in (ward, tmp_path / "other")), strict=True
    ):
        shutil.copy(new, old)
    assert not np.array_equal(signals(prepare(ward, store, **SETTINGS)), before)
    np.testing.assert_array_equal(signals(reader), before)
    del reader
    if not has_flock:
        age(store / "store.json", 8)
    prepare(ward, store, **SETTINGS)
    assert len(list(store.rglob("*.f16"))) == 2


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, 524])
def test_without_flock_a_living_holder_is_heeded_and_a_dead_one_is_not(
    number, tmp_path, monkeypatch
):
    break_flock(monkeypatch, number)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 60)
    first, second = Ledger(tmp_path, []), Ledger(tmp_path, [])
    with first.lock:
        first.add_population([RunId(0, 0)])
    held = first.hold(0)
    assert held and second.hold(0) is None
    held.release()

    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.3)
    with locks.lock_at(tmp_path / "run"):
        left = (tmp_path / "run.lease").read_text()
    # As a job on another host leaves it when it is killed.
    (tmp_path / "run.lease").write_text(left.replace(os.uname().nodename, "elsewhere"))
    lock = locks.lock_at(tmp_path / "run")
    assert not locks.acquire_if_free(lock)
    assert any(locks.acquire_if_free(lock, outwait=True) for _ in range(3))
    lock.release()


def test_the_cache_is_listed_and_cleaned_of_what_is_old_and_not_in_use(ward, tmp_path, capsys):
    def listed(*arguments):
        assert main(["cache", *arguments]) == 0
        return capsys.readouterr().out

    assert "holds 0B" in listed()
    before = signals(open_dataset([ward], **SETTINGS))
    reader = open_dataset([ward], **SETTINGS | {"sfreq": 100})
    (kernels := tmp_path / "cache" / "kernels").mkdir()
    for name, days in (("old.so", 40), ("new.so", 20)):
        (kernels / name).write_bytes(bytes(2000))
        age(kernels / name, days)
    text = listed("--clean")
    assert "Freed 2.00kB" in text and [file.name for file in kernels.iterdir()] == ["new.so"]
    assert "ward, prepared with 18 channels at 64 Hz, 0.5 to 30 Hz" in text and "100 Hz" in text

    text = listed("--clean", "--days", "0")
    assert "at 64 Hz" not in text and "kernels" not in text and "at 100 Hz" in text
    assert len(signals(reader)) == len(before)
    np.testing.assert_array_equal(signals(open_dataset([ward], **SETTINGS)), before)
    assert main(["cache", "--days", "1"]) == 2
