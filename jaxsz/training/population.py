"""From the settings of several trials to their shared program and their stacked states."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.augment import Augment
from jaxsz.config import Config, settings_of
from jaxsz.config.schema import OPERATIONAL, TRACED
from jaxsz.config.settings import traced_keys
from jaxsz.losses import loss_terms
from jaxsz.models import Model, Spec, Stage
from jaxsz.parallel.mesh import Function, Placement, Tree, over_trials
from jaxsz.runs import network
from jaxsz.runs.network import SETTINGS, Batch
from jaxsz.training.domains import init_critic
from jaxsz.training.packing import Packed
from jaxsz.training.step import Program, State, train_step


def shape_of(config: Config) -> tuple[tuple[str, Any], ...]:
    """What trials must share to be one population: all but their traced settings."""
    free = (*traced_keys(config.model["name"]), *OPERATIONAL)
    return tuple(item for item in sorted(settings_of(config).items()) if item[0] not in free)


def make_program(
    config: Config,
    spec: Spec,
    stage: Stage,
    *,
    axis_name: str | None = None,
    adapting: bool = False,
) -> Program:
    augmentation = Augment(**config.augment)
    return Program(
        model=network.build_model(config, spec).clone(stage=stage.name, axis_name=axis_name),
        frozen=stage.frozen,
        loss=loss_terms(config.loss.name),
        optimizer=config.train.optimizer,
        schedule=config.train.schedule,
        clip_norm=config.train.clip_norm,
        accumulate=config.train.accumulate,
        augmentation=augmentation if augmentation.enabled else None,
        adaptation=config.adapt.method if adapting else None,
    )


@functools.lru_cache(maxsize=32)
def compiled_step(program: Program, placement: Placement) -> Function:
    return placement.compile_step(functools.partial(train_step, program))


@functools.lru_cache(maxsize=32)
def compiled_steps(program: Program, placement: Placement) -> Callable[..., Tree]:
    return placement.compile_steps(functools.partial(train_step, program))


def initial_weights(trials: Sequence[Config], spec: Spec, sample: Batch) -> Tree:
    """Fresh weights `[trial, ...]`. Any scaling is fitted on the windows of `sample`."""
    model = network.build_model(trials[0], spec)
    settings = model_settings(trials, model)
    try:
        drawn, fitted = (
            _part_of(_initialiser(model), scaling)((_keys(trials, 0), settings), sample)
            for scaling in (False, True)
        )
    except ValueError as error:
        raise network.unsuitable(trials[0], error) from error
    return jax.device_get(drawn | fitted) | {SETTINGS: settings}


def abstract_weights(trials: Sequence[Config], spec: Spec) -> Tree:
    """The shapes of `initial_weights`, which refuse the same settings and compile nothing."""
    model = network.build_model(trials[0], spec)
    settings = model_settings(trials, model)
    try:
        shapes = jax.eval_shape(
            _initialiser(model), (_keys(trials, 0), settings), blank_batch(spec)
        )
    except ValueError as error:
        raise network.unsuitable(trials[0], error) from error
    return shapes | {SETTINGS: settings}


def model_settings(trials: Sequence[Config], model: Model) -> dict[str, np.ndarray]:
    return {name: np.float32([trial.model[name] for trial in trials]) for name in model.traced}  # type: ignore[misc,arg-type]


def initial_state(
    trials: Sequence[Config], program: Program, weights: Tree, *, stage: int, steps: int
) -> State:
    """The NumPy state `[trial, ...]` with which a stage begins."""
    settings = [settings_of(trial) for trial in trials]
    numbers = {key: np.array([each[key] for each in settings], np.float32) for key in TRACED}
    numbers["stage_steps"] = np.full(len(trials), steps, np.float32)
    keys = _keys(trials, stage + 1)

    def optimizer(weights: Tree, numbers: Tree) -> Tree:
        return program.transformation(numbers).init(Packed.of(program.trainable(weights["params"])))

    # Every optimiser on offer starts at zero, which needs no compiled program.
    shapes = jax.eval_shape(jax.vmap(optimizer), weights, numbers)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    critic = ()
    if program.adaptation:
        init = functools.partial(init_critic, features=_embedding_width(program.model, weights))
        critic = jax.device_get(
            jax.jit(jax.vmap(init))(jax.random.wrap_key_data(jnp.asarray(keys)))
        )
    return State(np.zeros(len(trials), np.int32), keys, weights, zeros, numbers, critic)  # type: ignore[arg-type]


def take(trials: Tree, indices: Sequence[int]) -> Tree:
    return jax.tree.map(lambda leaf: leaf[list(indices)], trials)


def blank_batch(spec: Spec) -> Batch:
    """The shapes of one window, for tracing."""
    n_channels = len(spec.channels)
    return {
        "eeg": jax.ShapeDtypeStruct((1, spec.n_times, n_channels), jnp.float16),
        "mask": jax.ShapeDtypeStruct((1, n_channels), bool),
    }


def _keys(trials: Sequence[Config], stream: int) -> np.ndarray:
    """Raw keys that depend on a trial's own seed and member, and not on its neighbours."""
    seeds = [np.random.SeedSequence([t.seed, t.train.member, stream]) for t in trials]
    return np.stack([seed.generate_state(2) for seed in seeds])


@functools.lru_cache(maxsize=32)
def _initialiser(model: Model) -> Function:
    def init(trial: Tree, sample: Batch) -> Tree:
        key, settings = trial
        return model.clone(**settings).init(
            jax.random.wrap_key_data(key), sample["eeg"], sample["mask"]
        )

    return jax.jit(over_trials(init))


@functools.lru_cache(maxsize=64)
def _part_of(initialiser: Function, scaling: bool) -> Function:
    """Random draws are much code and little work, and fitting the scaling is the other way."""

    def part(trials: Tree, sample: Batch) -> Tree:
        variables = initialiser(trials, sample)
        return {name: each for name, each in variables.items() if (name == "scaling") == scaling}

    return jax.jit(part, compiler_options=ops.compiler_options(runs_once=not scaling))


def _embedding_width(model: Model, weights: Tree) -> int:
    forward = over_trials(functools.partial(network.apply, model.clone(axis_name=None)))
    return jax.eval_shape(forward, weights, blank_batch(model.spec)).embedding.shape[-1]
