"""The recipes with the papers' own sizes."""

import functools

import jax
import jax.export
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxsz.config import configure
from jaxsz.config.settings import BASELINE, candidate_settings
from jaxsz.parallel.mesh import BATCH_AXIS, TRIAL_AXIS, Placement
from jaxsz.recipes import load_recipe, recipe_descriptions
from jaxsz.runs import network
from jaxsz.training import population
from tests.steps import make_batch, make_spec, take_steps, weight_shapes

# A recipe with TIE holds every layer of the one without.
FULL_SIZE = [
    name
    for name in recipe_descriptions()
    if not name.endswith(("-small", "-tune"))
    and f"tie-{name}" not in recipe_descriptions()
    and load_recipe(name).model["name"] != BASELINE
]


@pytest.mark.parametrize("recipe", FULL_SIZE)
def test_takes_a_real_step(recipe, unoptimised):
    config = load_recipe(recipe, {"train.batch_size": 2, "candidates": {}})
    # DenseNet-121 sees one image for each channel and segment; Bonn has one channel.
    spec = make_spec(config, 1 if recipe == "crossmodal" else 20)
    batch = make_batch(spec, 2)
    weights = population.initial_weights([config], spec, {k: batch[k] for k in ("eeg", "mask")})
    trained, metrics = take_steps([config], spec, weights, [batch], Placement.alone())
    assert np.isfinite(metrics["loss"]).all()
    pairs = list(zip(*map(jax.tree.leaves, (trained["params"], weights["params"])), strict=True))
    assert all(np.isfinite(after).all() for after, _ in pairs)
    assert any((after != before).any() for after, before in pairs)


@pytest.mark.parametrize("recipe", FULL_SIZE)
def test_lowers_for_tpu_and_cuda_over_8_and_256_devices(recipe, no_kernels):
    config = load_recipe(recipe, {"train.batch_size": 256})
    trials = [configure(config, member) for member in candidate_settings(config)]
    spec = make_spec(config, 20)
    weights = weight_shapes(trials, spec)
    batch = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (256, 2, *leaf.shape[1:])), make_batch(spec, 1)
    )
    for stage in network.build_model(config, spec).stages():
        program = population.make_program(config, spec, stage)
        state = population.initial_state(trials, program, weights, stage=0, steps=1)
        for devices in (8, 256):
            mesh = AbstractMesh((devices, 1), (BATCH_AXIS, TRIAL_AXIS), (AxisType.Auto,) * 2)
            steps = population.compiled_steps(program, Placement(mesh))
            arguments = [
                jax.tree.map(functools.partial(shape_on, NamedSharding(mesh, P(axis))), tree)
                for tree, axis in ((state, TRIAL_AXIS), (batch, BATCH_AXIS))
            ]
            exported = jax.export.export(steps, platforms=("tpu", "cuda"))(*arguments, np.int32(2))
            assert exported.nr_devices == devices
            assert "callback" not in exported.mlir_module()


def shape_on(sharding, leaf):
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)
