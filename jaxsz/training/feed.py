"""The batches of one stage of training."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from data_pipeline.parallel import one_ahead
from data_pipeline.sampling.batches import BatchPlan, stream
from data_pipeline.sampling.strips import Strips, favoured
from data_pipeline.signal.windows import Windows
from jaxsz.config import Config
from jaxsz.evaluation.predictions import can_detect
from jaxsz.models import Model
from jaxsz.parallel.mesh import Placement, Tree, over_trials
from jaxsz.runs import network
from jaxsz.runs.network import Batch, Load
from jaxsz.runs.parts import Part, patients_of
from jaxsz.runs.scorers import large_batch, load_windows
from jaxsz.training.domains import for_target
from jaxsz.training.experiment import Experiment
from jaxsz.training.length import validation_size
from jaxsz.training.population import blank_batch, take
from jaxsz.training.step import Program

_MOST_UNLABELLED = 0.5
_DISPATCHED_BYTES, _MOST_STEPS_AT_ONCE = 2**23, 32
_OPENED_AT_ONCE = 256


class Feed:
    """Loads the batch of any step, and the validation sample.

    What `Model.encode` makes of a window is computed once and kept, where that is the same for
    every step and trial, saves work, and fits into `train.cache_gb`.

    Attributes:
        steps_at_once: How many steps are worth one dispatch. It is one where a step moves so many
            bytes that it hides its own.
    """

    def __init__(
        self,
        config: Config,
        experiment: Experiment,
        program: Program,
        placement: Placement,
        weights: Tree,
        steps: int,
    ) -> None:
        self._config, self._placement = config, placement
        self._train, self._target = experiment.train, experiment.target
        self._labels, windows = self._train.labels, self._train.windows
        train, model = config.train, program.model.clone(axis_name=None)
        self.validation: Part = experiment.validation.balanced_sample(
            validation_size(config, experiment), config.seed
        )
        self._guesses = experiment.target_guesses if config.adapt.anchor else None
        self._drawn, kinds = np.arange(len(windows)), self._train.main_labels
        if train.strip_seconds:
            strips = _strips(config, model, windows)
            windows = strips.windows
            self._labels = {name: strips.labels(each) for name, each in self._labels.items()}
            patients = patients_of(experiment.dataset, windows)
            self._drawn, kinds = favoured(strips.labels(kinds), patients)
            if self._target is not None:
                strips = _strips(config, model, self._target)
                self._target = strips.windows
                self._guesses = None if self._guesses is None else strips.labels(self._guesses)
        self._plan = BatchPlan(
            kinds,
            train.batch_size,
            config.seed,
            train.balanced,
            unlabelled_share=train.unlabelled * _unlabelled_share(self._train, model, weights),
        )
        sources = [self.validation.windows, windows]
        if self._target is not None:
            unlabelled = np.zeros(len(self._target), np.int32)
            self._target_plan = BatchPlan(unlabelled, train.batch_size, config.seed + 1)
            sources.append(self._target)

        same_for_all = len(jax.tree.leaves(weights)[0]) == 1 or not program.frozen
        room = _cacheable_rows(config, model, weights, windows.n_times) if same_for_all else 0
        room = room if placement.hosts == 1 else 0
        drawn = 0 if program.augmentation or program.overlay else steps * train.batch_size
        self._in_memory = len(windows) < drawn and sum(map(len, sources)) <= room
        self._streamed = [] if self._in_memory else [self._train.windows, experiment.target]
        first = take(weights, [0])
        readers = [first, first, for_target(first)]
        keeps = [len(sources[0]) <= room, self._in_memory, self._in_memory]
        # Without features, validation and scoring share one program, at the size of a micro-batch.
        self.validation_batch = train.batch_size // train.accumulate
        if keeps[0]:
            self.validation_batch = large_batch(config, model.spec, placement)
        self.load_validation, *self._loads = (
            _encode_all(model, reader, train.batch_size, source) if keep else load_windows(source)
            for source, reader, keep in zip(sources, readers, keeps, strict=False)
        )
        trained = jax.tree.leaves(program.trainable(weights["params"]))
        # Within a loop, XLA's CPU back end runs filters and convolutions up to five times slower.
        only_dense = self._in_memory and all(leaf[0].ndim <= 2 for leaf in trained)
        self.steps_at_once = 1
        if only_dense or jax.default_backend() != "cpu":
            moved = sum(leaf.nbytes for leaf in (*jax.tree.leaves(self.load(0)), *trained))
            self.steps_at_once = min(_DISPATCHED_BYTES // moved, _MOST_STEPS_AT_ONCE) or 1

    def batches(self, edges: np.ndarray, width: int) -> Generator[Batch, None, None]:
        """The steps between each two `edges`, as `[row, width, ...]` on the devices.

        They are loaded and sent ahead of time, by threads that end when it is closed.
        """

        def load(index: int) -> Batch:
            steps = np.minimum(edges[index] + np.arange(width), edges[index + 1] - 1)
            return flatten_dict(self.load(steps))

        # A lookup in one array is something that TensorFlow would only slow down.
        loaded = (_in_turn if self._in_memory else stream)(load, 0, len(edges) - 1)
        placed = (self._placement.send_batch(unflatten_dict(batch)) for batch in loaded)
        with contextlib.closing(loaded), _opening(self._streamed):
            yield from one_ahead(placed, "batches")

    def load(self, steps: int | np.ndarray) -> Batch:
        """This host's share of a step's batch, or of several steps' as `[row, step, ...]`."""
        all_rows = self._drawn[_rows(self._plan, steps)]
        rows = self._own(all_rows)
        labels = {name: values[rows] for name, values in self._labels.items()}
        batch = _gather(self._loads[0], rows) | {"labels": labels}
        if self._target is None:
            return batch
        ones = np.ones(rows.shape, np.float32)
        weights = np.apply_along_axis(self._source_weights, 0, all_rows)
        batch |= {"domain": 0 * ones, "weight": self._own(weights)}
        rows = self._own(_rows(self._target_plan, steps))
        guessed = {name: np.full_like(values, -1) for name, values in labels.items()}
        if self._guesses is not None:
            guessed[self._train.tasks[0].name][:] = self._guesses[rows]
        target = _gather(self._loads[1], rows) | {"labels": guessed, "domain": ones, "weight": ones}
        return jax.tree.map(self._interleave, batch, target)

    def _own(self, rows: np.ndarray) -> np.ndarray:
        # A micro-batch is every k-th row. It must be a run of the plan's, where classes take turns.
        spread = np.arange(len(rows)).reshape(self._config.train.accumulate, -1).T.ravel()
        return rows[self._placement.own_share(spread)]

    def _interleave(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Gives every device and micro-batch as many windows of each domain."""
        shape = (-1, self._config.train.accumulate, *source.shape[1:])
        return np.stack([source.reshape(shape), target.reshape(shape)], 1).reshape(-1, *shape[2:])

    def _source_weights(self, rows: np.ndarray) -> np.ndarray:
        """Weighs a balanced batch to the target's share of seizure, with a mean of 1.

        Aligning it as it is with EEG that is nearly all background would move that to seizure.
        """
        task, share = self._train.tasks[0], self._config.adapt.seizure_share
        is_seizure = (
            np.isin(self._labels[task.name][rows], task.seizure).reshape(len(rows), -1).any(1)
        )
        if not (can_detect(task) and 0 < is_seizure.mean() < 1):
            return np.ones(len(rows), np.float32)
        weights = np.where(
            is_seizure, share / is_seizure.mean(), (1 - share) / (~is_seizure).mean()
        )
        return weights.astype(np.float32)


@contextlib.contextmanager
def _opening(sources: Sequence[Windows | None]) -> Iterator[None]:
    """Reads a window of each recording on a thread, while the step compiles.

    Otherwise every early batch would wait for dozens of files to open. A file that cannot be read
    is reported by the batch that needs it.
    """
    opener = ThreadPoolExecutor(1, "batches")
    for windows in filter(None, sources):
        _, rows = np.unique(windows.recording, return_index=True)
        for first in range(0, len(rows), _OPENED_AT_ONCE):
            opener.submit(windows.gather, rows[first : first + _OPENED_AT_ONCE])
    try:
        yield
    finally:
        opener.shutdown(cancel_futures=True)


def _in_turn(load: Callable[[int], Batch], start: int, stop: int) -> Generator[Batch, None, None]:
    yield from map(load, range(start, stop))


def _rows(plan: BatchPlan, steps: int | np.ndarray) -> np.ndarray:
    rows = np.stack([plan.rows(step) for step in np.ravel(steps).tolist()], 1)
    return rows.reshape(-1, *np.shape(steps))


def _gather(load: Load, rows: np.ndarray) -> Batch:
    return {name: x.reshape(*rows.shape, *x.shape[1:]) for name, x in load(rows.ravel()).items()}


def _strips(config: Config, model: Model, windows: Windows) -> Strips:
    hop = model.frame_hop()
    assert hop is not None
    return Strips.of(windows, hop, math.ceil(config.train.strip_seconds * model.spec.sfreq / hop))


def _unlabelled_share(train: Part, model: Model, weights: Tree) -> float:
    """Windows without a label join the batches only if the model has a loss that needs none."""
    share = float((train.main_labels < 0).mean())
    forward = over_trials(functools.partial(network.loss_inputs, model))
    if share and jax.eval_shape(forward, weights, blank_batch(model.spec))["penalties"]:
        return min(share, _MOST_UNLABELLED)
    return 0.0


def _cacheable_rows(config: Config, model: Model, weights: Tree, n_times: int) -> int:
    """How many inputs' features fit into the cache; 0 if they are just the signal again."""
    batch = blank_batch(dataclasses.replace(model.spec, n_times=n_times))
    keep = over_trials(functools.partial(network.kept_features, model))
    features = jax.eval_shape(keep, weights, batch)
    if features.shape[1:] == batch["eeg"].shape:
        return 0
    return int(
        config.train.cache_gb * 1e9 / (math.prod(features.shape[1:]) * features.dtype.itemsize)
    )


def _encode_all(model: Model, weights: Tree, batch_size: int, windows: Windows) -> Load:
    alone = Placement.alone()
    forward = network.compiled(_features_and_mask, alone, model)
    results = network.each_batch(
        forward, alone.put_trials(weights), load_windows(windows), len(windows), batch_size, alone
    )
    kept: Batch = {}
    for index, result in enumerate(results):
        for name, (values,) in result.items():
            if not index:
                kept[name] = np.empty((len(windows), *values.shape[1:]), values.dtype)
            kept[name][index * batch_size : index * batch_size + len(values)] = values
    return lambda rows: {name: values[rows] for name, values in kept.items()}


def _features_and_mask(model: Model, weights: Tree, batch: Batch) -> Batch:
    return {"features": network.kept_features(model, weights, batch), "mask": batch["mask"]}
