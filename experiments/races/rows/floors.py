"""Rates that jaxsz must reach on two cores. The peer is a yardstick, so none is installed."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

from data_pipeline.store.dataset import prepare
from experiments.races import simulated, watched
from experiments.races.process import Process
from experiments.races.race import Options, Race, SelfTimed
from jaxsz.recipes import load_recipe

_WINDOWS, _WINDOWS_A_SECOND = 20_000, 4_000
_COPIES = 220  # Of 35 recordings: a few more files than TUSZ has.
_DAY_SECONDS = 24 * 3600
_SLOW_OPENS = f"{watched.OPEN_SECONDS * 1e3:g} ms an open, {watched.OPEN_FILES} open files"


def _yardstick(seconds: float) -> SelfTimed:
    return SelfTimed(lambda _: (seconds, seconds))


def _prepare(corpus: Path, store: Path) -> int:
    return len(prepare(corpus, store, **load_recipe(watched.RECIPE).signal_request()).recordings)


def gather_row(options: Options) -> Race:
    store = options.scratch / "chbmit-seizures"
    files = _prepare(options.corpus("chbmit-seizures"), store)
    job = partial(watched.in_fresh_process, watched.gathering, store, _WINDOWS, slow=True)
    return Race(
        work=f"{_WINDOWS:,} random windows from chbmit-seizures, {files} files, {_SLOW_OPENS}",
        ours=SelfTimed(lambda _: job()),
        peers={f"{_WINDOWS_A_SECOND:,} a second": _yardstick(_WINDOWS / _WINDOWS_A_SECOND)},
        floor=1,
        goal=5,
        warm_up=False,
    )


def waiting_row(options: Options) -> Race:
    corpus, small, large = (options.scratch / name for name in ("five-hours", "small", "large"))
    simulated.write_five_hours(corpus)
    files = _COPIES * _prepare(corpus, small)
    simulated.multiply(small, large, _COPIES)
    runs: list[watched.Training] = []

    def train(_: int) -> tuple[float, float]:
        out = Path(tempfile.mkdtemp(dir=options.scratch))
        runs.append(watched.in_fresh_process(watched.training, large, out, False, slow=True))
        waiting.peak_bytes = max(run.private_bytes for run in runs)
        return runs[-1].waited_s, runs[-1].waited_s

    waiting = SelfTimed(train)
    return Race(
        work=f"`{watched.RECIPE}` waiting for input, {files:,} simulated files, {_SLOW_OPENS}",
        ours=waiting,
        peers={"its steps, waits included": SelfTimed(lambda _: 2 * (runs[-1].steps_s,))},
        floor=20,
        goal=50,
        rounds=3,
        warm_up=False,
        most_bytes=3 * 10**9,
    )


def pretrained_row(options: Options) -> Race:
    """It has detected before, so the kernels are built and its program is cached."""
    out, cache = options.scratch / "pretrained-events", options.scratch / "cache"

    def detect(minutes: float) -> Process:
        _, (file,) = simulated.one_file_a_patient(options.scratch, 1, minutes)
        return Process(
            *("-m", "jaxsz", "detect", "pretrained", file, "--out", out),
            env={"JAXSZ_CACHE": str(cache)},
            before=partial(shutil.rmtree, out, ignore_errors=True),
        )

    detect(30)()
    return Race(
        work="`detect pretrained` on 24 simulated hours, whole process",
        ours=detect(_DAY_SECONDS // 60),
        peers={"real time": _yardstick(_DAY_SECONDS)},
        floor=2_000,
        goal=4_000,
        rounds=3,
        warm_up=False,
        most_bytes=10**9,
    )


ROWS = {"gather": gather_row, "waiting": waiting_row, "pretrained": pretrained_row}
