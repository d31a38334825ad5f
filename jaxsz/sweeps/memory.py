"""How many networks fit into a device together, found by tracing and without compiling."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxsz.config import Config
from jaxsz.models import Spec, Stage
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import network
from jaxsz.runs.scorers import place
from jaxsz.training import population
from jaxsz.training.step import Program, State, train_step

_USABLE_SHARE = 0.5
_STATE_COPIES = 3  # The state, its successor, and the best weights or a checkpoint's copy.
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def abstract_step(
    config: Config, spec: Spec, stage: Stage, *, adapting: bool = False
) -> tuple[Program, State, Tree]:
    """A stage's program, with the shapes of the state `[1, ...]` and the batch that it takes."""
    program = population.make_program(config, spec, stage, adapting=adapting)
    weights = population.abstract_weights([config], spec)
    state = population.initial_state([config], program, weights, stage=0, steps=1)
    rows = config.train.batch_size * (1 + adapting)
    batch = population.blank_batch(spec) | {
        "labels": {task: np.zeros(1, np.int32) for task, _ in spec.tasks},
        **{name: np.zeros(1, np.float32) for name in ("domain", "weight") if adapting},
    }
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype), batch)
    return program, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state), batch


def network_bytes(config: Config, spec: Spec, *, adapting: bool = False) -> int:
    """What one more network in a population takes of each device, estimated from above."""
    stages, needs = network.build_model(config, spec).stages(), []
    for stage in stages:
        program, state, batch = abstract_step(config, spec, stage, adapting=adapting)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), state)
        jaxpr = jax.make_jaxpr(functools.partial(train_step, program))(state, batch).jaxpr
        held = sum(map(_size, jax.tree.leaves(state)))
        needs.append(_STATE_COPIES * held + _peak(jaxpr) // place(config, 1).batch_shards)
    return max(needs)


def device_bytes() -> int:
    """What a population may take of one device. CPU devices share the machine's memory."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return int(_USABLE_SHARE * limit)
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(_CONTAINER_LIMIT.read_text()))
    return int(_USABLE_SHARE * total / jax.local_device_count())


def _peak(jaxpr: Jaxpr) -> int:
    """The most bytes of intermediate values alive at once, if nothing were fused."""
    uses = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
    last_use = {v: index for index, used in enumerate(uses) for v in used if isinstance(v, Var)}
    freed, alive, peak = [0] * len(uses), 0, 0
    for index, equation in enumerate(jaxpr.eqns):
        for value in equation.outvars:
            alive += _size(value.aval)
            freed[last_use.get(value, index)] += _size(value.aval)
        peak = max(peak, alive + max(map(_peak, jaxprs_in_params(equation.params)), default=0))
        alive -= freed[index]
    return peak


def _size(array: Tree) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0
