"""Inference with a network: compiled once, in batches of one size, on any number of devices."""

import functools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from data_pipeline.errors import InputError
from jaxsz.config import Config
from jaxsz.models import Model, Output, Spec, model_class
from jaxsz.models.base import INPUT_GAIN, amplified
from jaxsz.parallel.mesh import Function, Placement, Tree

Batch = dict[str, Any]
"""`mask`, and either `eeg` or the `features` that `Model.encode` made of it."""

Load = Callable[[np.ndarray], Batch]

SETTINGS = "settings"
"""Beside Flax's collections, weights hold the values of the model's traced settings."""

_BATCHES_IN_FLIGHT = 4


def build_model(config: Config, spec: Spec) -> Model:
    """The model of `config`. Traced settings are left out: they travel with the weights."""
    architecture = model_class(config.model["name"])
    skipped = ("name", *architecture.traced)
    fields = {key: value for key, value in config.model.items() if key not in skipped}
    dtype = {"float32": jnp.float32, "bfloat16": jnp.bfloat16}[config.train.dtype]
    try:
        if config.train.strip_seconds and not architecture.dense:
            raise ValueError("it reads one window at a time, so train.strip_seconds must be 0")
        return architecture(spec=spec, dtype=dtype, remat=config.train.remat, **fields)
    except ValueError as error:
        raise unsuitable(config, error) from error


def unsuitable(config: Config, error: ValueError) -> InputError:
    return InputError(f"The model {config.model['name']} cannot be built so: {error}")


def with_gain(weights: Tree, gain: float) -> Tree:
    gains = np.full(len(jax.tree.leaves(weights)[0]), gain, np.float32)
    return weights | {"batch_stats": weights.get("batch_stats", {}) | {INPUT_GAIN: gains}}


def gain_of(weights: Tree) -> float:
    """What the first network multiplies its EEG by."""
    return float(weights.get("batch_stats", {}).get(INPUT_GAIN, [1])[0])


def apply(model: Model, weights: Tree, batch: Batch, *, train: bool = False, **options: Any) -> Any:
    """`Model.apply` for one trial's weights, on signals or on their cached features."""
    variables = {key: value for key, value in weights.items() if key != SETTINGS}
    model = model.clone(**weights.get(SETTINGS, {}))
    if "features" in batch:
        inputs, method = batch["features"], "classify"
    else:
        inputs, method = batch["eeg"], "__call__"
    return model.apply(variables, inputs, batch["mask"], train=train, method=method, **options)


def encode(model: Model, weights: Tree, batch: Batch) -> jax.Array:
    variables = {key: value for key, value in weights.items() if key != SETTINGS}
    eeg = amplified(batch["eeg"], variables)
    return model.apply(variables, eeg, batch["mask"], method="encode")  # type: ignore[return-value]


def kept_features(model: Model, weights: Tree, batch: Batch) -> jax.Array:
    """What training may keep of each window, in place of its signal."""
    features = encode(model, weights, batch)
    # A subclass with a `classify` of its own cannot be taken to read what its parent condenses.
    if "condense" not in next(vars(c) for c in type(model).__mro__ if "classify" in vars(c)):
        return features
    return model.apply({}, features, method="condense")  # type: ignore[return-value]


def scores(model: Model, weights: Tree, batch: Batch) -> Tree:
    """What scoring needs of the output: `logits` by task, and any `channel_weights`."""
    output: Output = apply(model, weights, batch)
    views = {
        k: v.astype(jnp.float32) for k, v in (output.views or {}).items() if k == "channel_weights"
    }
    return {"logits": dict(output.logits), **views}


def loss_inputs(model: Model, weights: Tree, batch: Batch) -> Tree:
    """What the loss needs of the output."""
    output: Output = apply(model, weights, batch)
    return {"logits": dict(output.logits), "penalties": dict(output.penalties or {})}


def strip_scores(model: Model, stride: int, weights: Tree, batch: Batch) -> Tree:
    """`scores` `[strip, window, ...]` of the windows that start every `stride` samples of strips.

    The frames of `encode` are computed once, not once for each window that holds them.
    """
    hop, n_times, (n_strips, length, _) = model.frame_hop(), model.spec.n_times, batch["eeg"].shape
    assert hop is not None
    if not model.dense:
        one_window = {"eeg": batch["eeg"][:, :n_times], "mask": batch["mask"]}
        n_frames = jax.eval_shape(functools.partial(encode, model), weights, one_window).shape[1]
        starts = np.arange(0, length - n_times + 1, stride) // hop
        features = encode(model, weights, batch)[:, starts[:, None] + np.arange(n_frames)]
        mask = jnp.repeat(batch["mask"], len(starts), axis=0)
        batch = {"features": jax.lax.collapse(features, 0, 2), "mask": mask}
    return jax.tree.map(
        lambda x: x.reshape(n_strips, -1, *x.shape[1:])[:, :: stride // hop if model.dense else 1],
        scores(model, weights, batch),
    )


@functools.lru_cache(maxsize=64)
def compiled(function: Callable[..., Tree], placement: Placement, *static: Any) -> Function:
    """`function(*static, weights, batch)` for a population, traced once for each model."""
    return placement.compile_forward(functools.partial(function, *static))


def each_batch(
    forward: Function, weights: Tree, load: Load, n_rows: int, batch_size: int, placement: Placement
) -> Iterator[Tree]:
    """Yields `forward`'s NumPy results `[trial, row, ...]` for rows 0 to `n_rows`, each once.

    The last batch is filled up with copies of the last row, which are cut off again.
    """
    size = -(-batch_size // placement.batch_shards) * placement.batch_shards
    in_flight: deque[tuple[Tree, int]] = deque()
    for first in range(0, n_rows, size):
        rows = np.minimum(np.arange(first, first + size), n_rows - 1)
        batch = placement.put_batch(load(placement.own_share(rows)))
        in_flight.append((forward(weights, batch), min(size, n_rows - first)))
        while len(in_flight) > (_BATCHES_IN_FLIGHT if first + size < n_rows else 0):
            yield _first_rows(*in_flight.popleft())


def _first_rows(result: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, :count], result)


def join_rows(results: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *results)
