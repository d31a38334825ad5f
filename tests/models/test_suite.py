"""What every registered model must do."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.config import configure
from jaxsz.models import registry
from jaxsz.parallel.mesh import Placement, over_trials
from jaxsz.recipes import load_recipe
from jaxsz.runs import network
from jaxsz.runs.weights import read_weights, write_weights
from jaxsz.training import population
from jaxsz.training.step import supervised_loss, train_step
from tests.steps import assert_trees_close, make_batch, make_spec, take_steps, weight_shapes

RECIPES = {
    "cestsenet": "tie-cestsenet-small",
    "crossmodal": "crossmodal-small",
    "detector": "detector",
    "dsmn": "dsmn-small",
    "eegnet": "tie-eegnet-small",
    "eegwavenet": "tie-eegwavenet-small",
    "hdn": "hdn-small",
    "multiview": "multiview-small",
    "segmenter": "segmenter-small",
    "stft-cnn": "stft-cnn-small",
}
SMALLER = {
    "cestsenet": {"model.filters": [8, 8, 8, 8], "model.pool": False, "data.window_seconds": 1},
    "crossmodal": {"model.blocks": [1, 1], "data.window_seconds": 2},
    "eegnet": {"model.dropout": 0.25, "data.window_seconds": 1},
    "hdn": {
        "model.filters": [8, 8],
        "model.kernels": [8, 3],
        "model.gate_layers": 2,
        "model.recurrent_layers": 2,
        "model.segment_seconds": 0.5,
        "data.window_seconds": 0.5,
        "data.before_seconds": 1.5,
    },
}
BATCH = 16

pytestmark = pytest.mark.usefixtures("unoptimised")

every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in RECIPES]
)


@functools.cache
def built(name):
    settings = {"candidates": {}, "train.batch_size": BATCH, "train.schedule": "constant"}
    config = load_recipe(RECIPES[name], settings | SMALLER.get(name, {}))
    assert config.model["name"] == name
    spec = make_spec(config)
    batch = make_batch(spec, BATCH)
    sample = {key: batch[key] for key in ("eeg", "mask")}
    return config, spec, population.initial_weights([config], spec, sample), batch


def one(weights):
    return jax.tree.map(lambda leaf: leaf[0], weights)


def test_no_model_is_left_out():
    built_in = {name for name, home in registry._MODELS.items() if isinstance(home, str)}
    assert set(RECIPES) == built_in


@every_model
def test_inference_is_per_window_and_survives_saving(name, tmp_path):
    config, spec, weights, batch = built(name)
    forward = jax.jit(functools.partial(network.apply, network.build_model(config, spec)))
    output = forward(one(weights), batch)
    assert {task: logits.shape for task, logits in output.logits.items()} == {
        task: (BATCH, classes) for task, classes in spec.tasks
    }
    assert all(logits.dtype == jnp.float32 for logits in output.logits.values())
    assert output.embedding.ndim == 2
    assert all(len(leaf) == BATCH and np.isfinite(leaf).all() for leaf in jax.tree.leaves(output))

    others = np.concatenate([batch["eeg"][:1], 3 * make_batch(spec, BATCH - 1, seed=1)["eeg"]])
    changed = forward(one(weights), batch | {"eeg": others})
    assert_trees_close(one(changed), one(output), atol=1e-6)
    assert not np.allclose(changed.embedding[1:], output.embedding[1:])

    write_weights(tmp_path / "w.safetensors", weights)
    assert_trees_close(
        forward(one(read_weights(tmp_path / "w.safetensors")), batch), output, rtol=0
    )

    flat = forward(one(weights), batch | {"eeg": np.zeros_like(batch["eeg"])})
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(flat))


@every_model
def test_overfits_one_batch_and_gradients_reach_every_parameter(name):
    config, spec, weights, batch = built(name)
    settings = {"loss.name": "cross_entropy", "loss.label_smoothing": 0, "train.optimizer": "adam"}
    config = configure(config, settings | {"train.learning_rate": 5e-3})
    trained, metrics = take_steps([config], spec, weights, [batch] * 40, Placement.alone())
    assert metrics["loss"][-3:].mean() < metrics["loss"][0] * 0.7

    # At inference, since in training a batch's mean cancels the biases before a normalisation.
    def loss(params):
        total = 0
        for stage in network.build_model(config, spec).stages():
            program = population.make_program(config, spec, stage)
            output = network.apply(program.model, one(trained) | {"params": params}, batch)
            numbers = {"loss.label_smoothing": 0.5, "loss.alpha": 0.5, "loss.weight": 1.0}
            penalties = output.penalties or {}
            total += supervised_loss(program, numbers, output.logits, penalties, batch["labels"])
        return total, output.logits["detection"]

    gradients, logits = jax.jit(jax.grad(loss, has_aux=True))(one(trained)["params"])
    np.testing.assert_array_equal(logits.argmax(1), batch["labels"]["detection"])
    for path, gradient in jax.tree.leaves_with_path(gradients):
        assert np.isfinite(gradient).all() and np.any(gradient), jax.tree_util.keystr(path)


@every_model
def test_one_device_equals_eight_under_jit_and_pmap(name):
    config, spec, weights, _ = built(name)
    # Plain descent, since Adam would hide a gradient that is off by a factor.
    settings = {"train.optimizer": "sgd", "train.learning_rate": 0.01, "train.clip_norm": 0}
    config = configure(config, settings | {"loss.name": "cross_entropy+wmw"})
    batches = [make_batch(spec, BATCH, seed, adapting=True) for seed in range(3)]
    expected, losses = take_steps([config], spec, weights, batches, Placement.alone())
    moved = jax.tree.map(lambda a, b: np.abs(a - b).max(), expected["params"], weights["params"])
    largest = max(jax.tree.leaves(moved))
    assert largest > 1e-4
    for pmap in (False, True):
        placement = Placement.create(BATCH, pmap=pmap)
        assert placement.batch_shards == 8
        actual, metrics = take_steps([config], spec, weights, batches, placement)
        assert_trees_close(metrics, losses, rtol=2e-3)
        assert_trees_close(actual, expected, rtol=1e-3, atol=0.01 * largest)


@pytest.mark.xdist_group("hdn")
@pytest.mark.parametrize(("count", "mesh"), [(2, (4, 2)), (3, (8, 1))])
def test_a_population_with_convolutions_on_eight_devices_equals_one_on_one(count, mesh):
    config, spec, weights, batch = built("hdn")  # Its skip has one tap, which XLA splits wrongly.
    settings = {"train.optimizer": "sgd", "model.recurrent_layers": 0}
    trials = [configure(config, settings | {"train.learning_rate": 0.1 / n}) for n in (1, 2, 3)]
    trials, weights = trials[:count], population.take(weights, [0] * count)
    placement = Placement.create(BATCH, trials=count)
    assert placement.mesh.devices.shape == mesh
    results = []
    for where in (placement, Placement.alone()):
        trained, _ = take_steps(trials, spec, weights, [batch], where)
        forward = network.compiled(network.scores, where, network.build_model(trials[0], spec))
        results.append((trained, forward(trained, batch)))
    assert_trees_close(*results, rtol=1e-3, atol=1e-5)


@every_model
def test_traces_as_a_population_in_bfloat16_with_remat_and_accumulation(name):
    config, spec, _, batch = built(name)
    config = configure(
        config, {"train.dtype": "bfloat16", "train.remat": True, "train.accumulate": 2}
    )
    trials = [configure(config, {"train.member": member}) for member in range(3)]
    program = population.make_program(config, spec, network.build_model(config, spec).stages()[-1])
    state = population.initial_state(trials, program, weight_shapes(trials, spec), stage=0, steps=1)
    traced = jax.jit(over_trials(functools.partial(train_step, program))).trace(state, batch)
    assert "bf16" in str(traced.jaxpr)
    assert {leaf.dtype for leaf in jax.tree.leaves(traced.out_info[0].weights)} == {np.dtype("f4")}


@every_model
def test_exports_with_a_free_batch_size(name):
    config, spec, weights, _ = built(name)
    (size,) = jax.export.symbolic_shape("batch")
    batch = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape[1:]), leaf.dtype),
        population.blank_batch(spec),
    )
    forward = functools.partial(network.scores, network.build_model(config, spec), one(weights))
    exported = jax.export.export(jax.jit(forward), platforms=("cpu", "cuda", "tpu"))(batch)
    assert {str(shape.shape[0]) for shape in exported.out_avals} == {"batch"}
