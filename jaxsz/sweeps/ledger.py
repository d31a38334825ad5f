"""A sweep's folder, which is all that its workers share.

Every file appears by rename, and a worker holds its population by a lock that is freed
when the worker dies. So a kill at any moment leaves a state that the next worker can go on from.
"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from filelock import BaseFileLock

from data_pipeline import places
from data_pipeline.disk import LOCK
from data_pipeline.errors import InputError
from data_pipeline.locks import acquire_if_free, lock_at
from jaxsz.config.settings import default_settings, since_made_automatic
from jaxsz.runs import record
from jaxsz.runs.files import open_folder, read_json, unwritable, write_json
from jaxsz.sweeps.definition import Repeat

FORMAT = 1

SWEEP = "sweep.json"
TABLE = "table.csv"
STUDY = "study.log"
BEST = "best"
OUTCOME = "outcome.json"

_TRIALS, _POPULATIONS, _MEMBERS = "trials", "populations", "runs.json"
_OURS = (record.METRICS, record.CONFIG, TABLE, STUDY, BEST, _TRIALS, _POPULATIONS)

Status = Literal["finished", "diverged", "pruned", "failed"]


class RunId(NamedTuple):
    """A trial's number, and an index into the sweep's repeats."""

    trial: int
    repeat: int


class Ledger:
    """Whoever makes, takes or removes a population holds `lock` meanwhile."""

    def __init__(self, folder: Path, repeats: Sequence[Repeat]) -> None:
        self.folder, self._repeats = folder, repeats
        self._holds: dict[int, BaseFileLock] = {}
        self._outcomes: dict[RunId, dict[str, Any]] = {}

    @functools.cached_property
    def lock(self) -> BaseFileLock:
        return lock_at(self.folder / LOCK)

    @property
    def begun(self) -> bool:
        return (self.folder / SWEEP).is_file()

    def begin(self, identity: Mapping[str, str]) -> None:
        """Claims the folder, unless it holds anything but this same sweep."""
        open_folder(self.folder)  # A bucket may have changed while the data was being prepared.
        if taken := [name for name in _OURS if (self.folder / name).exists() and not self.begun]:
            raise InputError(
                f"{self.folder / taken[0]} belongs to something else. Choose a new --out."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self.lock:
                if not self.begun:
                    write_json(self.folder / SWEEP, {"format": FORMAT, **identity})
        except OSError as error:
            raise unwritable(self.folder, error.strerror) from error
        held, asked = read_json(self.folder / SWEEP), {"format": FORMAT, **identity}
        held |= since_made_automatic(held, asked)
        # A setting that is newer than the sweep had its default there.
        defaults = default_settings(identity["model.name"])
        held = {key: str(defaults[key]) for key in defaults.keys() & asked.keys()} | held
        if changes := [
            f"{key}: {held.get(key, 'unset')} -> {asked.get(key, 'unset')}"
            for key in asked | held
            if held.get(key) != asked.get(key)
        ]:
            raise InputError(
                f"{self.folder} holds a sweep that differs in {'; '.join(changes[:3])}"
                f"{' and more' if changes[3:] else ''}. Repeat its command, or choose a new --out."
            )
        places.take_over(self.folder)

    def run_folder(self, run: RunId) -> Path:
        seed, fold, initialisation = self._repeats[run.repeat]
        name = f"seed-{seed}" + ("" if fold is None else f"-fold-{fold}")
        name += f"-init-{initialisation}" if self._repeats[-1].initialisation else ""
        return self.folder / _TRIALS / str(run.trial) / name

    def outcome(self, run: RunId) -> dict[str, Any] | None:
        """How a run ended, or None if it has not."""
        if run not in self._outcomes and (path := self.run_folder(run) / OUTCOME).is_file():
            self._outcomes[run] = read_json(path)
        return self._outcomes.get(run)

    def outcomes(self, trial: int) -> list[dict[str, Any] | None]:
        return [self.outcome(RunId(trial, repeat)) for repeat in range(len(self._repeats))]

    def end(self, run: RunId, status: Status, **facts: Any) -> None:
        write_json(self.run_folder(run) / OUTCOME, {"status": status, **facts})

    def population_folder(self, number: int) -> Path:
        return self.folder / _POPULATIONS / str(number)

    def populations(self) -> dict[int, list[RunId]]:
        """The runs of each population, from the oldest on."""
        paths = (self.folder / _POPULATIONS).glob(f"*/{_MEMBERS}")
        numbers = sorted(int(path.parent.name) for path in paths if path.parent.name.isdigit())
        return {
            number: [RunId(*run) for run in read_json(self.population_folder(number) / _MEMBERS)]
            for number in numbers
        }

    def homes(self) -> dict[RunId, int]:
        """Each run's population. One that was thinned out has lost its runs to a later one."""
        return {run: number for number, runs in self.populations().items() for run in runs}

    def add_population(self, runs: Sequence[RunId], staged: Path | None = None) -> int:
        """Enters a population, which goes on from the checkpoint in `staged` if there is one."""
        number = max(self.populations(), default=-1) + 1
        folder = self.population_folder(number)
        places.remove(folder)  # What a kill left of an earlier attempt.
        write_json((staged or folder) / _MEMBERS, list(runs))
        if staged:
            staged.rename(folder)
            places.publish(folder, last=_MEMBERS)
        return number

    def remove_population(self, number: int) -> None:
        places.remove(self.population_folder(number) / _MEMBERS)
        places.remove(self.population_folder(number))

    def hold(self, number: int) -> BaseFileLock | None:
        """Takes a population, unless a living worker has it."""
        if number not in self._holds:  # Kept, since a lease runs out for the lock that watches it.
            self._holds[number] = lock_at(self.folder / _POPULATIONS / f".{number}{LOCK}")
        return self._holds[number] if acquire_if_free(self._holds[number]) else None
