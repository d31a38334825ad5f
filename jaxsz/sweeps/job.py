"""Trains one population, and makes an ordinary run of each of its parts."""

import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from data_pipeline.errors import InputError
from jaxsz.config import Config
from jaxsz.config.settings import BASELINE
from jaxsz.parallel import hosts
from jaxsz.runs.run import Run
from jaxsz.sweeps.definition import Definition, Trial
from jaxsz.sweeps.inputs import Inputs, Plan
from jaxsz.sweeps.ledger import Ledger, RunId, Status
from jaxsz.sweeps.scores import MEASURES
from jaxsz.training.finishing import finish_run
from jaxsz.training.folders import claim
from jaxsz.training.journal import write_history
from jaxsz.training.length import announce_length
from jaxsz.training.loop import Fitted, Thinned, copy_checkpoint, fit
from jaxsz.training.population import take
from jaxsz.training.scoring import Scores, discard_blocks, score_networks
from jaxsz.training.single import choose_members, train_run
from jaxsz.training.standings import Standing
from jaxsz.training.starting import starting_weights

logger = logging.getLogger(__name__)

Judge = Callable[[int, int, float], bool]
"""Given a trial's number, a step and the validation AUROC there, whether to prune the trial."""


@dataclass(frozen=True)
class Seat:
    """A run, and the places that its networks have in the population."""

    run: RunId
    trial: Trial
    config: Config
    places: range


def seats(
    definition: Definition, inputs: Inputs, runs: Sequence[RunId], trials: Sequence[Trial]
) -> list[Seat]:
    seated, start = [], 0
    for run, trial in zip(runs, trials, strict=True):
        config = definition.config_of(trial, definition.repeats[run.repeat])
        places = range(start, start := start + len(inputs.members(config)))
        seated.append(Seat(run, trial, config, places))
    return seated


class Job:
    """All hosts carry out a job together."""

    def __init__(
        self, definition: Definition, inputs: Inputs, ledger: Ledger, order: dict[str, Any]
    ) -> None:
        self._definition, self._inputs, self._ledger = definition, inputs, ledger
        self._number, self._left = order["population"], order["left"]
        self._folder = ledger.population_folder(self._number)
        self._ended = {RunId(*run) for run in order["ended"]}
        runs = [RunId(*run) for run in order["runs"]]
        trials = [
            definition.drawn_trial(run.trial, settings)
            if definition.search
            else definition.trials[run.trial]
            for run, settings in zip(runs, order["settings"], strict=True)
        ]
        self._seats = seats(definition, inputs, runs, trials)

    def carry_out(self, judge: Judge) -> None:
        first = self._seats[0]
        members = [m for seat in self._seats for m in self._inputs.member_configs(seat.config)]
        self._announce()
        self._inputs.open(first.config)  # Outside the `try`: a full disk is not a trial's fault.
        try:
            fold = self._definition.repeats[first.run.repeat].fold
            plan = self._inputs.checked_plan(first.config, fold)
        except InputError as error:
            for seat in self._seats:
                self._end(seat, "failed", reason=str(error))
            return
        if first.config.model["name"] == BASELINE:
            folder = self._ledger.run_folder(first.run)
            train_run(first.config, plan.experiment, self._inputs.data, folder, plan.parent)
            self._end(first, "finished")
            return

        def prune(standings: Sequence[Standing]) -> list[int]:
            return hosts.from_primary(lambda: self._prune(standings, judge))

        if not self._number:
            announce_length(first.config, plan.experiment)
        weights = starting_weights(members, plan.experiment, plan.parent)
        prunes = self._definition.search and self._definition.search.prune
        try:
            fitted = fit(members, plan.experiment, weights, self._folder, prune if prunes else None)
        except Thinned as thinned:
            self._pass_on(self._end_losers(thinned.standings))
            return
        if survivors := self._end_losers(fitted.standings):
            # The losers too, since a population of another size would be compiled anew.
            scores = score_networks(self._folder, first.config, plan.experiment, fitted.weights)
            for seat in survivors:
                self._finish(seat, plan, fitted, scores)
            discard_blocks(self._folder)

    def _announce(self) -> None:
        numbers = sorted({seat.trial.number for seat in self._seats})
        seed, fold, _ = self._definition.repeats[self._seats[0].run.repeat]
        logger.info(
            "%s, seed %d%s; %d run(s) to go.",
            self._seats[0].trial
            if len(numbers) == 1
            else f"Trials {', '.join(map(str, numbers))} as one population",
            seed,
            "" if fold is None else f", fold {fold + 1} of {self._definition.folds}",
            self._left,
        )

    def _prune(self, standings: Sequence[Standing], judge: Judge) -> list[int]:
        """A trial is judged by the best candidate of its first run."""
        losers = set()
        for seat in self._seats:
            going = [standings[i] for i in seat.places if standings[i].status == "training"]
            rows = [s.history[-1] for s in going if s.history[-1]["validation_auroc"] is not None]
            if rows and seat.run.repeat == 0:
                auroc = max(row["validation_auroc"] for row in rows)
                if judge(seat.run.trial, rows[0]["step"], auroc):
                    losers.add(seat.run.trial)
        return [i for seat in self._seats if seat.run.trial in losers for i in seat.places]

    def _end_losers(self, standings: Sequence[Standing]) -> list[Seat]:
        """Records the runs that were pruned or diverged, and returns the others."""
        survivors = []
        for seat in self._seats:
            own = [standings[index] for index in seat.places]
            if seat.run in self._ended:
                continue
            if any(standing.usable for standing in own):
                survivors.append(seat)
                continue
            step = max(standing.history[-1]["step"] for standing in own)
            if any(standing.status == "pruned" for standing in own):
                self._end(seat, "pruned", reason=f"It was below the median at step {step}.")
            else:
                self._end(seat, "diverged", reason=f"Its loss was NaN or infinite by step {step}.")
            if hosts.is_primary():
                write_history(self._ledger.run_folder(seat.run), own)
        return survivors

    def _pass_on(self, survivors: Sequence[Seat]) -> None:
        """Leaves the survivors as a smaller population, for any worker to take."""
        staged = self._folder / ".survivors"  # Hidden, so that it is not sent to a bucket.
        hosts.from_primary(lambda: shutil.rmtree(staged, ignore_errors=True))
        if survivors:
            copy_checkpoint(self._folder, staged, [i for seat in survivors for i in seat.places])
        if hosts.is_primary() and survivors:
            with self._ledger.lock:
                self._ledger.add_population([seat.run for seat in survivors], staged)
                self._ledger.remove_population(self._number)

    def _finish(self, seat: Seat, plan: Plan, fitted: Fitted, scores: Scores) -> None:
        folder, members = self._ledger.run_folder(seat.run), self._inputs.members(seat.config)
        own = [fitted.standings[index] for index in seat.places]
        with claim(folder, seat.config, plan.origin) as finished:
            if not finished:
                if hosts.is_primary():
                    write_history(folder, own)
                kept = choose_members(seat.config, members, own)
                places = [seat.places[index] for index in kept]
                finish_run(
                    folder,
                    seat.config,
                    plan.experiment,
                    self._inputs.data,
                    take(fitted.weights, places),
                    [members[index] for index in kept],
                    scores.mean_of(places),
                    [fitted.undone[place] for place in places],
                )
        self._end(
            seat, "finished", **self._score_target(Run(folder)) if self._inputs.target else {}
        )

    def _score_target(self, run: Run) -> dict[str, Any]:
        try:
            metrics = run.evaluate(self._inputs.target or ())
        except InputError as error:
            logger.warning("The target is not scored. %s", error)
            return {}
        return {"target": {block: metrics[block] for block in MEASURES if block in metrics}}

    def _end(self, seat: Seat, status: Status, **facts: Any) -> None:
        if status != "finished":
            level = logging.INFO if status == "pruned" else logging.WARNING
            logger.log(level, "%s: %s. %s", seat.trial, status, facts["reason"])
        if hosts.is_primary():
            self._ledger.end(seat.run, status, **facts)
