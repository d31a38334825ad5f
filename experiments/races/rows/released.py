"""What a user waits for, against the released commit, or the one that `--against` names."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from data_pipeline.store.dataset import prepare
from experiments.races import commits, simulated
from experiments.races.process import ROOT, Process
from experiments.races.race import Options, Race, SelfTimed, Work
from jaxsz.recipes import load_recipe, recipe_descriptions

_JOBS = Path(commits.__file__).with_name("own_jobs.py")
_NEWER_THAN_THE_RELEASE = ("segmenter-small",)
_COPIES = 20  # Of five hours.

Side = Callable[[Path, Path], Work]
"""Given a checkout and a folder of its own, the work."""


def _race(options: Options, work: str, side: Side, floor: float, goal: float) -> Race:
    if not (checkout := options.scratch / "released").exists():
        commits.check_out(options.commit, checkout)
    return Race(
        work=work,
        ours=side(ROOT, options.scratch / "now"),
        peers={options.commit: side(checkout, options.scratch / "then")},
        floor=floor,
        goal=goal,
        rounds=3,
        warm_up=False,
    )


def _python(checkout: Path, folder: Path, *arguments: str | Path, cached: bool = True) -> Process:
    """Each call begins without `folder / "out"`, and unless `cached` with an empty cache."""
    cache = folder / ("cache" if cached else "empty-cache")

    def forget() -> None:
        for path in (folder / "out", folder / "empty-cache"):
            shutil.rmtree(path, ignore_errors=True)

    environment = {"JAXSZ_CACHE": str(cache), "PYTHONPATH": str(checkout)}
    return Process(*arguments, env=environment, before=forget, folder=checkout)


def _job(checkout: Path, folder: Path, *arguments: str | Path) -> SelfTimed:
    process = _python(checkout, folder, "-P", _JOBS, *arguments)

    def measure(_: int) -> tuple[float, float]:
        wall, cpu = map(float, process().split())
        return wall, cpu

    return SelfTimed(measure)


def _five_hours(options: Options) -> Path:
    if not (store := options.scratch / "detector-store").exists():
        simulated.write_five_hours(corpus := options.scratch / "five-hours")
        prepare(corpus, store, **load_recipe("detector").signal_request())
    return store


def _detector(options: Options, checkout: Path, folder: Path) -> Path:
    """A run of this checkout's own. Training it has built the kernels."""
    if not (run := folder / "detector").exists():
        train = "-m", "jaxsz", "train", "detector", "--data", _five_hours(options), "--out", run
        _python(checkout, folder, *train, "task=detection")()
    return run


def scoring_row(options: Options) -> Race:
    simulated.multiply(_five_hours(options), store := options.scratch / "hundred-hours", _COPIES)

    def side(checkout: Path, folder: Path) -> Work:
        return _job(checkout, folder, "evaluate", _detector(options, checkout, folder), store)

    return _race(options, "`evaluate` of `detector` on 100 simulated hours", side, 3, 6)


def steps_row(options: Options) -> Race:
    def side(checkout: Path, folder: Path) -> Work:
        return _job(checkout, folder, "detector_steps", corpus, folder / "out")

    corpus = options.corpus("chbmit-excerpts")
    work = "2,000 steps of `detector` on chbmit-excerpts, with their evaluations"
    return _race(options, work, side, 2, 5)


def compile_row(recipe: str, n_channels: int, batch_size: int, options: Options) -> Race:
    def side(checkout: Path, folder: Path) -> Work:
        _detector(options, checkout, folder)
        return _job(checkout, folder, "compile_step", recipe, str(n_channels), str(batch_size))

    return _race(options, f"tracing and compiling the step of `{recipe}`", side, 2, 5)


def train_row(recipe: str, options: Options) -> Race:
    def side(checkout: Path, folder: Path) -> Work:
        train = "-m", "jaxsz", "train", recipe, "--data", corpus, "--out", folder / "out"
        return _python(checkout, folder, *train, cached=False)

    corpus = options.corpus("chbmit-excerpts")
    return _race(options, "`train` on chbmit-excerpts, whole process, nothing cached", side, 1.3, 2)


ROWS = {
    "scoring": scoring_row,
    "detector-steps": steps_row,
    "compile-crossmodal": partial(compile_row, "crossmodal", 1, 2),
    "compile-cestsenet": partial(compile_row, "tie-cestsenet", 20, 64),
    **{
        recipe: partial(train_row, recipe)
        for recipe in recipe_descriptions()
        if recipe.endswith("-small") and recipe not in _NEWER_THAN_THE_RELEASE
    },
}
