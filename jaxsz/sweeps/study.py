"""A search, as an Optuna study in a journal file. Its caller holds the ledger's lock."""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState

from data_pipeline.errors import InputError
from data_pipeline.places import publish
from jaxsz.config.settings import Settings
from jaxsz.sweeps.space import Range, Space

NAME = "sweep"

_RANDOM_TRIALS = 8
_TRIALS_BEFORE_PRUNING = 4
_WARM_UP_SHARE = 0.2
_MOST_REFUSALS = 100


class _HeldAlready:
    """Optuna's own lock is a file, which outlives a killed worker."""

    def acquire(self) -> bool:
        return True

    def release(self) -> None:
        pass


class Study:
    """More is better in every value that it is told."""

    def __init__(self, path: Path, space: Space, seed: int, steps: int) -> None:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        with contextlib.suppress(FileNotFoundError), path.open("rb+") as journal:
            journal.truncate(journal.read().rfind(b"\n") + 1)  # A full disk leaves half a line.
        self._path, self._space, self._seed = path, space, seed
        self._storage = JournalStorage(JournalFileBackend(str(path), _HeldAlready()))  # type: ignore[arg-type]
        self._study = optuna.create_study(
            storage=self._storage,
            study_name=NAME,
            direction="maximize",
            pruner=optuna.pruners.MedianPruner(_TRIALS_BEFORE_PRUNING, int(_WARM_UP_SHARE * steps)),
            load_if_exists=True,
        )

    def drawn(self) -> dict[int, Settings]:
        """The settings of every trial so far, by number."""
        trials = self._study.get_trials(deepcopy=False)
        return {t.number: t.user_attrs["settings"] for t in trials if "settings" in t.user_attrs}

    def untold(self) -> list[int]:
        running = self._study.get_trials(deepcopy=False, states=[TrialState.RUNNING])
        return [trial.number for trial in running]

    def draw(self, check: Callable[[int, Settings], object]) -> None:
        """Adds a trial with settings that `check` does not refuse."""
        for refusals in range(_MOST_REFUSALS):
            # Seeded by the trial's number, so that neither a restart nor a second worker
            # begins the same sequence again.
            number = len(self._study.get_trials(deepcopy=False))
            self._study.sampler = optuna.samplers.TPESampler(
                seed=int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0]),
                n_startup_trials=_RANDOM_TRIALS,
                multivariate=True,
                constant_liar=True,
            )
            trial = self._study.ask()
            settings = {key: _suggest(trial, key, values) for key, values in self._space.items()}
            try:
                check(trial.number, settings)
            except InputError:
                self._study.tell(trial, state=TrialState.FAIL)
                if refusals == _MOST_REFUSALS - 1:
                    raise
            else:
                trial.set_user_attr("settings", settings)
                publish(self._path)
                return

    def should_prune(self, number: int, step: int, value: float) -> bool:
        study_id = self._storage.get_study_id_from_name(NAME)
        trial_id = self._storage.get_trial_id_from_study_id_trial_number(study_id, number)
        trial = optuna.Trial(self._study, trial_id)
        if step not in self._storage.get_trial(trial_id).intermediate_values:  # As after a resume.
            trial.report(value, step)
            publish(self._path)
        return trial.should_prune()

    def tell(self, number: int, value: float | None) -> None:
        """A trial without a value counts as pruned, since the sampler ignores failures."""
        state = TrialState.PRUNED if value is None else TrialState.COMPLETE
        self._study.tell(number, value, state)
        publish(self._path)

    def forget(self, number: int) -> None:
        self._study.tell(number, state=TrialState.FAIL)


def _suggest(trial: optuna.Trial, key: str, values: Range | list[Any]) -> Any:
    if isinstance(values, Range):
        suggest: Any = trial.suggest_int if isinstance(values.low, int) else trial.suggest_float
        return suggest(key, values.low, values.high, log=values.log)
    if all(isinstance(value, str | int | float) for value in values):
        return trial.suggest_categorical(key, values)
    return json.loads(trial.suggest_categorical(key, [json.dumps(value) for value in values]))
