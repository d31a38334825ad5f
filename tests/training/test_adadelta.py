import jax
import numpy as np
import optax

from jaxsz.training.adadelta import scale_by_adadelta
from tests.steps import assert_trees_close


def test_updates_and_state_equal_optax_for_small_and_large_arrays():
    rng = np.random.default_rng(0)
    shapes = {"bias": (7,), "kernel": (1024, 300)}
    steps = [{k: rng.standard_normal(shape, "f4") for k, shape in shapes.items()} for _ in range(3)]

    def follow(optimizer):
        state, update, history = optimizer.init(steps[0]), jax.jit(optimizer.update), []
        for gradients in steps:
            updates, state = update(gradients, state)
            history.append((updates, state))
        return history

    ours, theirs = follow(scale_by_adadelta(0.95)), follow(optax.scale_by_adadelta(0.95))
    assert_trees_close(ours, theirs, rtol=1e-5, atol=0)
