"""The time of a recipe's training steps, fed as `jaxsz train` feeds them."""

import contextlib
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from data_pipeline.store.dataset import Dataset
from jaxsz.config import Config, configure
from jaxsz.config.settings import candidate_settings
from jaxsz.runs.scorers import place
from jaxsz.training import population
from jaxsz.training.experiment import plan_experiment
from jaxsz.training.feed import Feed
from jaxsz.training.loop import DISPATCHES_IN_FLIGHT, plan_stages
from jaxsz.training.starting import starting_weights

_MOST_DISPATCHES = 10**5


@dataclass(frozen=True, kw_only=True)
class Timing:
    """One stage of a recipe. `waiting` is the share of the time that the host waited for input."""

    recipe: str
    stage: str
    trials: int
    batch_size: int
    devices: int
    steps_at_once: int
    compile_s: float
    step_s: float
    waiting: float


def time_steps(config: Config, dataset: Dataset, seconds: float) -> Iterator[Timing]:
    trials = [configure(config, member) for member in candidate_settings(config)]
    experiment, placement = plan_experiment(config, dataset), place(config, len(trials))
    weights = starting_weights(trials, experiment, None)
    for index, (stage, steps) in enumerate(plan_stages(config, experiment)):
        program = population.make_program(
            config, experiment.spec, stage, axis_name=placement.axis_name
        )
        feed = Feed(config, experiment, program, placement, weights, len(steps))
        start = population.initial_state(trials, program, weights, stage=index, steps=len(steps))
        take_steps, width = population.compiled_steps(program, placement), feed.steps_at_once
        state, count = placement.put_trials(start), np.int64(width)
        with contextlib.closing(feed.batches(width * np.arange(_MOST_DISPATCHES), width)) as coming:
            # The second batch has waited for TensorFlow's import, which is no part of a step.
            _, batch = next(coming), next(coming)
            began = time.perf_counter()
            state, _ = jax.block_until_ready(take_steps(state, batch, count))
            first_s = time.perf_counter() - began

            in_flight: deque[object] = deque()
            began, waited, taken = time.perf_counter(), 0.0, 0
            while not taken or time.perf_counter() < began + seconds:
                asked = time.perf_counter()
                batch = next(coming, batch)
                waited += time.perf_counter() - asked
                state, metrics = take_steps(state, batch, count)
                in_flight.append(metrics)
                taken += width
                if len(in_flight) > DISPATCHES_IN_FLIGHT:
                    jax.block_until_ready(in_flight.popleft())
            jax.block_until_ready(state)
            spent = time.perf_counter() - began
        yield Timing(
            recipe=config.recipe,
            stage=stage.name,
            trials=len(trials),
            batch_size=config.train.batch_size,
            devices=placement.mesh.size,
            steps_at_once=width,
            compile_s=max(first_s - width * spent / taken, 0),
            step_s=spent / taken,
            waiting=waited / spent,
        )
