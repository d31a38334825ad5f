"""The harness's own arithmetic, on a made-up clock. No real time is asserted."""

import dataclasses
import json
import shutil
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

from experiments import benchmark
from experiments.races import commits, machine, race, rows
from experiments.races.flops import count_flops
from experiments.races.process import Process
from experiments.races.race import Race, SelfTimed, UnavailableError, run_race
from experiments.races.table import markdown


@pytest.fixture
def taking(monkeypatch):
    """Makes work that moves the harness's clock on by each of `seconds` in turn, then the last."""
    now = [0.0]
    clock = types.SimpleNamespace(perf_counter=lambda: now[0], process_time=lambda: now[0])
    monkeypatch.setattr(race, "time", clock)

    def work(*seconds):
        left = list(seconds)

        def call():
            now[0] += left.pop(0) if len(left) > 1 else left[0]

        return call

    return work


def test_the_fastest_peer_races_and_warming_up_is_not_counted(taking):
    peers = {"fast at first": taking(1, 1, 9), "fast": taking(50, 4, 4, 6, 2)}
    contest = Race(work="", ours=taking(30, 1), peers=peers, floor=5, goal=6, rounds=3, flops=25)
    result = run_race("a/b", contest, matmul_rate=100)
    assert (result.peer, result.ours_s, result.peer_s) == ("fast", 1, 4)
    assert (result.ratio, result.ratio_min, result.ratio_max) == (4, 2, 6)
    assert result.matmul_share == 0.25
    assert "below the floor, within its range" in markdown([result], "")
    assert "**below the floor**" in markdown([dataclasses.replace(result, floor=7)], "")


def test_the_side_without_kernels_races_the_same_peer_and_is_none_itself(taking):
    sides = {"ours": taking(1), "without_kernels": taking(2), "peers": {"peer": taking(6)}}
    result = run_race("a/b", Race(work="", **sides, floor=1, goal=1), matmul_rate=1, rounds=1)
    assert (result.ratio, result.ratio_without_kernels) == (6, 3)
    assert "(one round) | 1 / 1: goal met | 3.00× |" in markdown([result], "")


def test_work_may_time_itself_and_its_memory_is_held_to_the_limit():
    ours, day = SelfTimed(lambda _: (40, 70), peak_bytes=1.2e9), SelfTimed(lambda _: (86400, 0))
    contest = Race(work="", ours=ours, peers={"": day}, floor=2000, goal=4000, most_bytes=10**9)
    row = markdown([run_race("a/b", contest, matmul_rate=1)], "")
    assert all(cell in row for cell in ("86,400 s", "2160.00×", "floor met", "**over** 1 GB"))


@pytest.fixture
def process_untouched(monkeypatch):
    monkeypatch.setattr(machine, "matmul_rate", lambda: 1e9)
    monkeypatch.setattr(benchmark, "tune_for_training", lambda: None)
    monkeypatch.setattr(jax.config, "update", lambda *setting: None)


ROWS = """
import torch
from experiments.races.race import Race, SelfTimed

def row(options):
    print("Not an answer.")
    ours = SelfTimed(lambda calls: ({seconds}, 1))
    return Race(work="w", ours=ours, peers={{"twin": torch.nn.Linear(1, 1)}}, floor=3, goal=6)

ROWS = dict(broken=lambda options: 1 / 0, {words})
"""


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
@pytest.mark.usefixtures("process_untouched")
def test_an_earlier_commit_races_with_its_own_code(tmp_path, monkeypatch, capsys):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
        subprocess.run(["git", "-C", tmp_path, *identity, *arguments], check=True)

    (table := tmp_path / "experiments/races/rows/eegnet.py").parent.mkdir(parents=True)
    (tmp_path / "experiments/__init__.py").touch()
    shutil.copy(race.__file__, table.parents[1])
    table.write_text(ROWS.format(seconds=6, words="kept=row"))
    git("init", "-q"), git("add", "."), git("commit", "-qm", "Earlier")
    table.write_text(ROWS.format(seconds=2, words="kept=row, new=row"))
    monkeypatch.setattr(commits, "ROOT", tmp_path)

    assert benchmark.main(["--against", "HEAD", "--only", "eegnet", "--json"]) == 1
    printed = capsys.readouterr()
    (row,) = json.loads(printed.out)
    expected = {"name": "eegnet/kept", "ours_s": 2, "peer": "HEAD", "peer_s": 6, "floor": 1}
    assert expected.items() <= row.items()
    assert "ZeroDivisionError" in printed.err and "eegnet/new is left out" in printed.err
    with pytest.raises(SystemExit, match="2"):
        benchmark.main(["--against", "no-such-commit"])
    assert "git cannot give no-such-commit" in capsys.readouterr().err


@pytest.mark.usefixtures("process_untouched")
def test_a_row_that_cannot_run_is_named_and_the_others_are_kept(
    taking, monkeypatch, capsys, tmp_path
):
    def lacking(options):
        raise UnavailableError("no corpus")

    def fine(options):
        return Race(work="", ours=taking(1), peers={"peer": taking(3)}, floor=2, goal=4)

    table = types.SimpleNamespace(ROWS={"lacking": lacking, "fine": fine})
    monkeypatch.setitem(sys.modules, f"{rows.__name__}.eegnet", table)
    assert benchmark.main(["--only", "eegnet", "--json", "--out", str(tmp_path)]) == 1
    printed = capsys.readouterr()
    (row,) = json.loads(printed.out)
    expected = {"name": "eegnet/fine", "ours_s": 1, "peer_s": 3, "ratio": 3, "floor": 2}
    assert expected.items() <= row.items()
    assert "eegnet/lacking: no corpus" in printed.err
    assert "`eegnet/fine`" in (tmp_path / "speed.md").read_text(encoding="utf-8")


def test_an_unknown_row_lists_the_groups(capsys):
    with pytest.raises(SystemExit, match="2"):
        benchmark.main(["--only", "egnet"])
    assert "tie-eegnet" in capsys.readouterr().err


def test_a_process_reports_its_own_memory_and_its_failure():
    process = Process("-S", "-c", "b'x' * 60_000_000")
    process()
    assert 60e6 < process.peak_bytes < 100e6
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        Process("-S", "-c", "1 / 0")()


def test_operations_are_counted_through_loops():
    def program(x, matrix, kernel):
        x, _ = jax.lax.scan(lambda x, _: (x @ matrix, None), x, length=7)
        return jax.lax.conv(x, kernel, (1,), "VALID")

    arrays = (np.ones(shape, np.float32) for shape in [(2, 3, 5), (5, 5), (4, 3, 2)])
    multiply_adds = 7 * (2 * 3 * 5) * 5 + (2 * 4 * 4) * (3 * 2)
    assert count_flops(jax.make_jaxpr(program)(*arrays).jaxpr) == 2 * multiply_adds
