"""The loop that trains a population of trials. An ordinary run is a population of one."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

from data_pipeline import places
from jaxsz.config import Config
from jaxsz.models import Stage
from jaxsz.parallel import hosts
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import network
from jaxsz.runs.record import CHECKPOINTS
from jaxsz.runs.scorers import place
from jaxsz.training import population
from jaxsz.training.checkpoints import Checkpoints
from jaxsz.training.domains import TARGET_STATISTICS
from jaxsz.training.experiment import Experiment
from jaxsz.training.feed import Feed
from jaxsz.training.journal import Journal
from jaxsz.training.length import evaluation_interval, total_steps
from jaxsz.training.packing import repacked, unpacked
from jaxsz.training.standings import Row, Standing
from jaxsz.training.step import State
from jaxsz.training.target import guard, is_mixed, study_target
from jaxsz.training.validation import validate

logger = logging.getLogger(__name__)

Prune = Callable[[Sequence[Standing]], Sequence[int]]
"""Given every trial's standing after an evaluation, the indices of those to give up."""

DISPATCHES_IN_FLIGHT = 4
_STEPS_BETWEEN_CLOCKS = 100  # Hosts must agree on the time, which would slow every step.
_CHECKPOINT_COST = 0.05  # The largest share of the time that checkpoints may take.


class Interrupted(SystemExit):
    """Training saved a checkpoint and stopped, as a signal asked. The code is a shell's for it."""


class Thinned(Exception):
    """Half of the trials are pruned but would still cost time, so training saved and left."""

    def __init__(self, standings: list[Standing]) -> None:
        self.standings = standings


@dataclass(frozen=True)
class Fitted:
    """Each trial's best weights `[trial, ...]`, its history, and why any adaptation was undone."""

    weights: Tree
    standings: list[Standing]
    undone: list[str | None]


def fit(
    trials: Sequence[Config],
    experiment: Experiment,
    weights: Tree,
    folder: Path,
    prune: Prune | None = None,
) -> Fitted:
    """Trains `trials`, which differ in traced settings only, from `weights` or a checkpoint."""
    source = weights
    if experiment.target is not None:
        experiment, weights = study_target(trials[0], experiment, weights)
    loop = _Loop(trials, experiment, folder, prune)
    with contextlib.closing(loop.checkpoints), contextlib.closing(loop.journal):
        for index in range(loop.first_stage, len(loop.stages)):
            weights = loop.run_stage(index, weights)
    hosts.from_primary(lambda: places.publish(folder))  # The journal's last lines.
    if experiment.target is None:
        return Fitted(weights, loop.standings, [None] * len(trials))
    weights, undone = guard(trials[0], experiment, source, weights)
    return Fitted(weights, loop.standings, undone)


def copy_checkpoint(source: Path, target: Path, trials: Sequence[int]) -> None:
    """Gives the folder `target` the checkpoint that some of `source`'s trials would have alone."""
    with contextlib.closing(Checkpoints(source / CHECKPOINTS)) as checkpoints:
        progress, arrays = checkpoints.progress(), checkpoints.named_arrays()
    progress["standings"] = [progress["standings"][trial] for trial in trials]
    progress["pending"] = [
        {name: [values[trial] for trial in trials] for name, values in metrics.items()}
        for metrics in progress["pending"]
    ]
    with contextlib.closing(Checkpoints(target / CHECKPOINTS)) as checkpoints:
        checkpoints.save(progress["step"], population.take(arrays, trials), progress)


def plan_stages(config: Config, experiment: Experiment) -> list[tuple[Stage, range]]:
    """Each stage with its steps, at least one."""
    stages = network.build_model(config, experiment.spec).stages()
    if experiment.target is not None and config.adapt.stage == "last":
        stages = stages[-1:]
    ends = np.cumsum([stage.share for stage in stages])
    plan, start, steps = [], 0, total_steps(config, experiment)
    for stage, end in zip(stages, ends / ends[-1] * steps, strict=True):
        plan.append((stage, range(start, start := max(round(end), start + 1))))
    return plan


def plan_dispatches(steps: range, done: int, interval: int, most: int) -> tuple[np.ndarray, int]:
    """Edges from `done` to the end, and the most steps between two. Each evaluation is an edge."""
    interval = min(interval, len(steps))
    width = math.ceil(interval / math.ceil(interval / most))
    edges = steps.start + np.flatnonzero(np.arange(len(steps)) % interval % width == 0)
    return np.concatenate([[done], edges[edges > done], [steps.stop]]), width


class _Loop:
    def __init__(
        self, trials: Sequence[Config], experiment: Experiment, folder: Path, prune: Prune | None
    ) -> None:
        self.trials, self.config, self.experiment, self.prune = trials, trials[0], experiment, prune
        self.stages = plan_stages(self.config, experiment)
        self.placement = place(self.config, len(trials))
        self.checkpoints = Checkpoints(folder / CHECKPOINTS)
        self.first_stage, self.step = 0, 0
        self.standings = [Standing() for _ in trials]
        self.pending: list[Tree] = []  # The metrics of each step since the last evaluation.
        self.unread: list[tuple[Tree, int]] = []  # Those still on the devices, with their count.
        if self.checkpoints.exists:
            progress = self.checkpoints.progress()
            self.first_stage, self.step = progress["stage"], progress["step"]
            self.standings = [Standing(**standing) for standing in progress["standings"]]
            self.pending = [{k: np.float32(v) for k, v in m.items()} for m in progress["pending"]]
            logger.info("Going on from step %d.", self.step)
        self.journal = Journal(
            folder,
            self.standings,
            range(self.step, self.stages[-1][1].stop),
            tensorboard=self.config.train.tensorboard,
        )
        self.next_save = time.monotonic() + self.config.train.checkpoint_seconds
        self._warn_of_idle_devices()

    def run_stage(self, index: int, weights: Tree) -> Tree:
        """Returns each trial's best weights of the stage, from which the next one starts."""
        (stage, steps), placement = self.stages[index], self.placement
        program = population.make_program(
            self.config,
            self.experiment.spec,
            stage,
            axis_name=placement.axis_name,
            adapting=self.experiment.target is not None,
        )
        task = self.experiment.tasks[0]
        if TARGET_STATISTICS in weights and not is_mixed(task, self.config.adapt.seizure_share):
            program = dataclasses.replace(program, overlay=task)
        state = population.initial_state(
            self.trials, program, weights, stage=index, steps=len(steps)
        )
        best = weights
        if self.checkpoints.exists and index == self.first_stage:
            saved, best = self.checkpoints.arrays((unpacked(state), best))
            state = repacked(state, saved)
        else:
            self.step = steps.start
            for standing in self.standings:
                standing.begin_stage()
        if self.step == steps.stop or not self._active:
            return best

        feed = Feed(self.config, self.experiment, program, placement, best, len(steps))
        take_steps, numbers = population.compiled_steps(program, placement), state.numbers
        state = placement.put_trials(state)
        interval = evaluation_interval(self.config, self.experiment)
        edges, width = plan_dispatches(steps, self.step, interval, feed.steps_at_once)
        batches = feed.batches(edges, width)
        with hosts.stop_requests() as stop_signal, contextlib.closing(batches):
            for count, batch in zip(np.diff(edges), self.journal.timed(batches), strict=False):
                state, metrics = take_steps(state, batch, count)
                self._count(metrics, int(count))
                evaluates = (self.step - steps.start) % interval == 0 or self.step == steps.stop
                if evaluates:
                    rows = validate(program, placement, feed, state.weights, numbers)
                    best = self._judge(stage, rows, state, best)
                    if self.step == steps.stop or not self._active:
                        break
                    if 2 * sum(s.status == "pruned" for s in self.standings) >= len(rows):
                        self._save(index, state, best)
                        raise Thinned(self.standings)
                may_save = evaluates or self.step % _STEPS_BETWEEN_CLOCKS < count
                if may_save and hosts.agree(time.monotonic() >= self.next_save):
                    self._save(index, state, best)
                if number := stop_signal():
                    self._save(index, state, best)
                    logger.warning("Saved step %d. Run the same command to go on.", self.step)
                    raise Interrupted(128 + number)
            if any(standing.usable for standing in self.standings):
                self._save(index, state, best)
        return best

    @property
    def _active(self) -> bool:
        return any(standing.status == "training" for standing in self.standings)

    def _count(self, metrics: Tree, steps: int) -> None:
        self.step += steps
        self.unread.append((metrics, steps))
        # Waiting for an old step keeps the device busy, and bounds the batches that queue for it.
        jax.block_until_ready(self.unread[-DISPATCHES_IN_FLIGHT - 1 : -DISPATCHES_IN_FLIGHT])
        self.journal.advance(self.step)

    def _read_pending(self) -> list[Tree]:
        for metrics, steps in jax.device_get(self.unread):
            self.pending += [{name: x[i] for name, x in metrics.items()} for i in range(steps)]
        self.unread = []
        return self.pending

    def _judge(self, stage: Stage, rows: list[Row], state: State, best: Tree) -> Tree:
        means = jax.tree.map(lambda *steps: np.mean(steps, 0), *self._read_pending())
        self.pending, train, improved = [], self.config.train, []
        for trial, (standing, row) in enumerate(zip(self.standings, rows, strict=True)):
            losses = {name: float(values[trial]) for name, values in means.items()}
            row = {"step": self.step, "stage": stage.name, **losses, **row}
            improved.append(standing.observe(row, train.monitor, train.patience))
        for trial in self.prune(self.standings) if self.prune else ():
            self.standings[trial].status = "pruned"
        self.journal.record(self.step)
        if not any(improved):
            return best
        return jax.tree.map(
            lambda new, old: np.where(
                np.expand_dims(improved, tuple(range(1, new.ndim))), new, old
            ),
            self.placement.fetch(state.weights),
            best,
        )

    def _save(self, stage: int, state: State, best: Tree) -> None:
        began, seconds = time.monotonic(), self.config.train.checkpoint_seconds
        progress = {
            "stage": stage,
            "step": self.step,
            "standings": [dataclasses.asdict(standing) for standing in self.standings],
            "pending": jax.tree.map(np.ndarray.tolist, self._read_pending()),
        }
        self.checkpoints.save(self.step, (unpacked(self.placement.fetch(state)), best), progress)
        cost = time.monotonic() - began
        self.next_save = began + (seconds and max(seconds, cost / _CHECKPOINT_COST))

    def _warn_of_idle_devices(self) -> None:
        train, used = self.config.train, self.placement.mesh.size
        wanted = min(train.devices * jax.process_count() or np.inf, jax.device_count())
        if used < wanted:
            logger.warning(
                "Only %d of %d devices are used. For all, make train.batch_size a multiple of %d.",
                used,
                wanted,
                wanted * train.accumulate,
            )
