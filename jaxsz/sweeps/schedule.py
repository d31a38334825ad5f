"""Decides which runs a worker trains next. Of several hosts, only the first has a schedule."""

import logging
from collections.abc import Sequence
from typing import Any

from filelock import BaseFileLock

from data_pipeline.errors import InputError
from jaxsz.config import Config
from jaxsz.config.settings import BASELINE
from jaxsz.runs import record
from jaxsz.runs.files import read_json
from jaxsz.sweeps import memory, scores
from jaxsz.sweeps.definition import Definition, Trial
from jaxsz.sweeps.inputs import Inputs
from jaxsz.sweeps.ledger import STUDY, Ledger, RunId
from jaxsz.training.checkpoints import has_checkpoint
from jaxsz.training.length import total_steps
from jaxsz.training.population import shape_of

logger = logging.getLogger(__name__)

ROUND = 8
"""How many trials a search draws at a time, unless `at_once` says."""


class Schedule:
    def __init__(self, definition: Definition, inputs: Inputs, ledger: Ledger) -> None:
        self._definition, self._inputs, self._ledger = definition, inputs, ledger
        self.trials = {} if definition.search else dict(enumerate(definition.trials))
        self._held: BaseFileLock | None = None
        self._shapes: dict[int, Any] = {}
        self._room: dict[Any, int] = {}
        if definition.search:
            from jaxsz.sweeps.study import Study

            seed, fold, _ = definition.repeats[0]
            config = definition.config_of(definition.trials[0], definition.repeats[0])
            steps = total_steps(config, inputs.plan(config, fold).experiment)
            with ledger.lock:
                self._study = Study(ledger.folder / STUDY, definition.search.space, seed, steps)

    def take(self) -> dict[str, Any] | None:
        """The next job as JSON, with no `population` if others have all that is left; or None."""
        self.release()
        with self._ledger.lock:
            self._update_study()
            number = self._orphan()
            if number is None and (runs := self._free_runs() or self._draw()):
                number = self._ledger.add_population(self._cut(runs))
                self._held = self._ledger.hold(number)
            if number is None:
                self._update_study()
                return {"population": None} if self._open_runs() or self._untold() else None
            runs = self._ledger.populations()[number]
            return {
                "population": number,
                "runs": runs,
                "ended": [run for run in runs if self._ledger.outcome(run)],
                "settings": [self.trials[run.trial].settings for run in runs],
                "left": len(self._open_runs()),
            }

    def release(self) -> None:
        if self._held:
            self._held.release()
        self._held = None

    def should_prune(self, trial: int, step: int, auroc: float) -> bool:
        with self._ledger.lock:
            return self._study.should_prune(trial, step, auroc)

    def _open_runs(self) -> list[RunId]:
        """The runs that have not ended. A pruned trial gives up the rest of its runs."""
        runs = []
        for number in self.trials:
            outcomes = self._ledger.outcomes(number)
            if not (outcomes[0] and outcomes[0]["status"] == "pruned"):
                runs += [RunId(number, i) for i, outcome in enumerate(outcomes) if not outcome]
        return sorted(runs, key=lambda run: (self._split_index(run), run))

    def _split_index(self, run: RunId) -> int:
        return run.repeat - self._definition.repeats[run.repeat].initialisation

    def _orphan(self) -> int | None:
        """Takes a population that was left with a checkpoint. One without is formed anew."""
        homes = self._ledger.homes()
        for number in sorted({homes[run] for run in self._open_runs() if run in homes}):
            if lock := self._ledger.hold(number):
                if not has_checkpoint(self._ledger.population_folder(number) / record.CHECKPOINTS):
                    self._ledger.remove_population(number)
                elif any(homes.get(run) == number for run in self._open_runs()):
                    self._held = lock
                    return number
                lock.release()
        return None

    def _free_runs(self) -> list[RunId]:
        homes, search = self._ledger.homes(), self._definition.search
        runs = [run for run in self._open_runs() if run not in homes]
        if search and search.prune:  # Later splits wait to see whether the first is pruned.
            first = self._ledger.outcome
            return [r for r in runs if not self._split_index(r) or first(RunId(r.trial, 0))]
        return runs

    def _cut(self, runs: Sequence[RunId]) -> list[RunId]:
        """The first run, and as many as fit of those that can share its program and batches."""
        first, shape = runs[0], self._shape(runs[0].trial)
        config = self._definition.config_of(
            self.trials[first.trial], self._definition.repeats[first.repeat]
        )
        alike = [
            run
            for run in runs
            if (self._split_index(run), self._shape(run.trial)) == (self._split_index(first), shape)
        ]
        most = min(self._definition.at_once or len(alike), len(alike))
        if config.model["name"] == BASELINE or most == 1:
            return [first]
        if shape not in self._room:
            self._room[shape] = self._networks_that_fit(config, first)
        members = max(len(self._inputs.members(self.trials[run.trial].config)) for run in alike)
        most = min(most, max(self._room[shape] // members, 1))
        # Equal parts, since each size of population is compiled anew.
        parts = -(-len(alike) // most)
        return alike[: -(-len(alike) // parts)]

    def _networks_that_fit(self, config: Config, run: RunId) -> int:
        definition = self._definition
        try:
            plan = self._inputs.plan(config, definition.repeats[run.repeat].fold)
            member = self._inputs.member_configs(config)[0]
            need = memory.network_bytes(
                member, plan.experiment.spec, adapting=definition.adapts is not None
            )
        except InputError:  # The worker will meet the same error, and record it for this run.
            return 1
        return int(definition.memory_gb * 1e9 or memory.device_bytes()) // need

    def _shape(self, trial: int) -> Any:
        if trial not in self._shapes:
            self._shapes[trial] = program_key(self._inputs, self.trials[trial])
        return self._shapes[trial]

    def _untold(self) -> list[int]:
        return self._study.untold() if self._definition.search else []

    def _update_study(self) -> None:
        """Learns of other workers' trials, and tells the study of those that have ended."""
        if not self._definition.search:
            return
        for number, settings in self._study.drawn().items():
            if number not in self.trials:
                self.trials[number] = self._definition.drawn_trial(number, settings)
        unfinished = {run.trial for run in self._open_runs()}
        for number in self._study.untold():
            if number not in self.trials:  # Its worker was killed while drawing it.
                self._study.forget(number)
            elif number not in unfinished:
                self._study.tell(number, self._merit(number))

    def _merit(self, trial: int) -> float | None:
        outcomes = self._ledger.outcomes(trial)
        if not all(outcome and outcome["status"] == "finished" for outcome in outcomes):
            return None
        folders = [self._ledger.run_folder(RunId(trial, i)) for i in range(len(outcomes))]
        validations = [read_json(folder / record.METRICS)["validation"] for folder in folders]
        measure = scores.usable_measure(self._definition.rank_by, validations)
        return scores.merit((scores.combine(validations, measure) or {})["score"], measure)

    def _draw(self) -> list[RunId]:
        if search := self._definition.search:
            for _ in range(
                min(self._definition.at_once or ROUND, search.trials - len(self.trials))
            ):
                self._study.draw(self._definition.drawn_trial)
            self._update_study()
        return self._free_runs()


def program_key(inputs: Inputs, trial: Trial) -> Any:
    """Equal for trials that can be one population."""
    config = inputs.member_configs(trial.config)[0]
    train = config.train
    return shape_of(config), train.remat, train.parallel, train.devices
