import errno
import mmap
import os
import pickle
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from data_pipeline import parallel
from data_pipeline.store import slices

CONTENT = np.random.default_rng(0).integers(0, 256, (9, 100), np.uint8)
posix = pytest.mark.skipif(os.name != "posix", reason="needs fixed maps and resource limits")


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / str(number) for number in range(len(CONTENT))]
    for path, content in zip(paths, CONTENT, strict=True):
        content.tofile(path)
    return list(map(str, paths))


@pytest.fixture
def opened(monkeypatch):
    paths = []

    def counted(path, *arguments, **options):
        paths.append(path)
        return open(path, *arguments, **options)  # noqa: PTH123

    monkeypatch.setattr(slices, "open", counted, raising=False)
    return paths


def assert_reads_right(reader):
    rng = np.random.default_rng(1)
    for _ in range(3):
        indices, starts = rng.permutation(27) % 9, rng.permutation(61)[:27]
        expected = CONTENT[indices[:, None], starts[:, None] + np.arange(40)]
        np.testing.assert_array_equal(reader.gather(indices, starts, 40), expected, strict=True)
        assert [list(reader.read(i, 60, 40)) for i in range(9)] == CONTENT[:, 60:].tolist()
    for number in (0, 8):
        with pytest.raises(OSError, match="cut short") as error:
            reader.gather(np.array([4, number]), np.array([0, 61]), 40)
        assert error.value.index == number


@posix
@pytest.mark.parametrize(
    ("limit", "value", "mapped"),
    [("_MOST_MAPS", 9, 9), ("_MOST_MAPS", 3, 3), ("_MOST_MAPPED_BYTES", 2 * mmap.PAGESIZE, 2)],
)
def test_files_are_mapped_up_to_the_limits_and_opened_once(
    files, opened, monkeypatch, limit, value, mapped
):
    monkeypatch.setattr(slices, limit, value)
    reader = slices.Slices(files)
    for number in range(9):
        reader.read(number, 0, 1)
    assert [reader.read(n, 0, 1).readonly for n in range(9)] == [n < mapped for n in range(9)]
    assert_reads_right(reader)
    assert [opened.count(path) for path in files[1:8]] == [1] * 7
    assert_reads_right(pickle.loads(pickle.dumps(reader)))


def test_files_are_read_where_they_can_be_neither_mapped_nor_kept_open(files, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.ENODEV, "No such device")

    reader = slices.Slices(files)
    monkeypatch.setattr(mmap, "mmap", refuse)
    monkeypatch.setattr(slices, "_lasting_copy", lambda handle: None)
    assert_reads_right(reader)


@posix
@pytest.mark.parametrize(("hard", "opens"), [(2048, 400), (256, 400 + 300)])
def test_more_files_than_may_be_open_are_read_and_leave_room_for_others(files, hard, opens):
    script = f"""
import resource, sys
import numpy as np
from data_pipeline.store import slices
resource.setrlimit(resource.RLIMIT_NOFILE, (256, {hard}))
slices._MOST_MAPS, opened = 100, []
sys.addaudithook(lambda event, given: opened.append(given[0]) if event == "open" else None)
reader = slices.Slices(400 * sys.argv[1:])
parts = [reader.gather(np.arange(400), np.full(400, 7), 1) for _ in range(2)]
print(*np.unique(parts), opened.count(sys.argv[1]), len([open(sys.argv[1]) for _ in range(240)]))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, files[0]], text=True)
    assert printed.split() == [str(CONTENT[0, 7]), str(opens), "240"]


@pytest.mark.parametrize(("working", "together"), [(1e-3, 1), (0, 8)])
def test_reads_overlap_only_once_they_wait(monkeypatch, working, together):
    threads, everyone = {}, threading.Barrier(together, timeout=600)
    clock = SimpleNamespace(
        perf_counter=lambda: 1e-3 * len(threads), thread_time=lambda: working * len(threads)
    )
    monkeypatch.setattr(parallel, "time", clock)

    def read(item):
        threads[item] = threading.current_thread()
        if item:
            everyone.wait()

    parallel.overlap_waits(read, range(9))
    assert sorted(threads) == list(range(9))
    assert len({threads[item] for item in range(1, 9)}) == together
