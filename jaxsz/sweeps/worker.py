"""A worker: it trains populations until the sweep has none left, and then writes the result."""

import contextlib
import logging
import shutil
import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from data_pipeline import places
from data_pipeline.errors import InputError
from jaxsz.config import Config
from jaxsz.evaluation.windows import Metrics
from jaxsz.parallel import hosts
from jaxsz.parallel.compilation import keep_compiled_programs
from jaxsz.runs import record
from jaxsz.runs.files import open_folder, read_json, write_json, write_whole
from jaxsz.runs.parts import Data
from jaxsz.sweeps.definition import Definition, SweepFile, identity, read_definition
from jaxsz.sweeps.inputs import Inputs
from jaxsz.sweeps.job import Job, seats
from jaxsz.sweeps.ledger import BEST, OUTCOME, TABLE, Ledger, RunId
from jaxsz.sweeps.ranking import rank
from jaxsz.sweeps.schedule import Schedule, program_key
from jaxsz.sweeps.table import to_csv
from jaxsz.training.checkpoints import has_checkpoint
from jaxsz.training.folders import check_shared
from jaxsz.training.loop import copy_checkpoint

logger = logging.getLogger(__name__)

_POLL_SECONDS = 1.0


def sweep(
    file: SweepFile,
    data: Data,
    out: str | PathLike[str],
    settings: Mapping[str, Any] | None = None,
    *,
    target: Data | None = None,
) -> Metrics:
    """Trains the trials of a sweep file, and ranks them on validation patients.

    Call it again to resume, or in several processes at once to share the work. The winner is
    the run `out/best`. Returns the contents of `out/metrics.json`.

    Args:
        file: The sweep's TOML file, or a dictionary with the same keys.
        data: A corpus, store or TFDS folder, or a list of them.
        out: The sweep's folder.
        settings: Changes to the file's own keys or to its base settings, such as
            `{"folds": 1, "train.steps": 200}`.
        target: Unlabelled recordings, for a sweep that `adapts` a run.
    """
    definition = read_definition(file, settings or {})
    keep_compiled_programs()
    ledger = Ledger(open_folder(out), definition.repeats)
    inputs = Inputs(data, target, definition.adapts)
    if not ledger.begun:
        check_trials(definition, inputs)
    origin = inputs.plan(*_first_run(definition, 0)).origin
    hosts.from_primary(lambda: ledger.begin(identity(definition) | origin | {"kind": "sweep"}))
    check_shared(ledger.folder)

    # The other hosts never look at it, as `from_primary` tells them what it says.
    schedule: Any = Schedule(definition, inputs, ledger) if hosts.is_primary() else None
    waiting = False
    try:
        while order := hosts.from_primary(lambda: schedule.take()):
            if order["population"] is not None:
                job = Job(definition, inputs, ledger, order)
                job.carry_out(lambda *report: schedule.should_prune(*report))
            else:
                if not waiting:
                    logger.info("Other workers have the rest. Waiting, in case one of them stops.")
                time.sleep(_POLL_SECONDS)
            waiting = order["population"] is None
            hosts.stop_if_asked()
    finally:
        if schedule:
            schedule.release()
    with ledger.lock if hosts.is_primary() else contextlib.nullcontext():
        metrics = hosts.from_primary(lambda: rank(definition, ledger, schedule.trials))
        _copy_winner(definition, inputs, ledger, schedule, metrics)
        hosts.from_primary(lambda: _write(ledger.folder, metrics))
    return hosts.from_primary(lambda: read_json(ledger.folder / record.METRICS))


def check_trials(definition: Definition, inputs: Inputs) -> None:
    """Splits the data and traces the model for each kind of trial, so that mistakes show early."""
    checked = set()
    for trial in definition.trials:
        if (key := program_key(inputs, trial)) in checked:
            continue
        checked.add(key)
        try:
            inputs.checked_plan(*_first_run(definition, trial.number))
        except InputError as error:
            raise InputError(f"{trial}: {error}") if len(checked) > 1 else error from None


def _first_run(definition: Definition, trial: int) -> tuple[Config, int | None]:
    repeat = definition.repeats[0]
    return definition.config_of(definition.trials[trial], repeat), repeat.fold


def _copy_winner(
    definition: Definition, inputs: Inputs, ledger: Ledger, schedule: Any, metrics: Metrics
) -> None:
    """Copies the winner's first run, whatever its other runs scored, with its own checkpoint."""
    run = RunId(metrics["best"]["trial"], 0)
    source, best, staged = ledger.run_folder(run), ledger.folder / BEST, ledger.folder / ".best"
    about = {"trial": run.trial, "test_helped_choose": metrics["test_helped_choose"]}

    def stage() -> dict[str, Any] | None:
        if (best / record.METRICS).is_file() and read_json(best / record.METRICS).get(
            "sweep"
        ) == about:
            return None
        shutil.rmtree(staged, ignore_errors=True)
        shutil.copytree(source, staged, ignore=shutil.ignore_patterns(".*", OUTCOME))
        write_json(staged / record.METRICS, read_json(source / record.METRICS) | {"sweep": about})
        number = ledger.homes().get(run, -1)
        if not has_checkpoint(ledger.population_folder(number) / record.CHECKPOINTS):
            return {"places": []}  # A baseline has none.
        runs = ledger.populations()[number]
        seated = seats(definition, inputs, runs, [schedule.trials[each.trial] for each in runs])
        return {"population": number, "places": list(seated[runs.index(run)].places)}

    if found := hosts.from_primary(stage):
        if found["places"]:
            copy_checkpoint(ledger.population_folder(found["population"]), staged, found["places"])
        if hosts.is_primary():
            places.remove(best, first=record.METRICS)  # A longer search has found a better one.
            staged.rename(best)
            places.publish(best, last=record.METRICS)


def _write(folder: Path, metrics: Metrics) -> None:
    write_whole(folder / TABLE, to_csv(metrics))
    write_json(folder / record.METRICS, metrics)
