"""JAX's transformations on whole networks, and what an accelerator is given.

These only trace and lower. `tests/ops` holds the values of the same transformations.
"""

import jax
import jax.numpy as jnp
import pytest

from jaxsz.models import Spec, model_class, registry
from jaxsz.ops.cpu.library import TARGET

# The samples at 128 Hz, then the settings.
TINY = {
    "cestsenet": (16, {"filters": (8, 8, 8, 8), "pool": False, "tie": "max"}),
    "crossmodal": (128, {"segments": 2, "kernels": (5,), "image": (8, 8), "blocks": (1, 1)}),
    "detector": (512, {}),
    "dsmn": (128, {"image": (4, 4), "signal_filters": (2,), "spectral_filters": (2,)}),
    "eegnet": (64, {"tie": "mean"}),
    "eegwavenet": (448, {}),
    "hdn": (512, {"filters": (3,), "kernels": (4,), "gate_layers": 2, "recurrent_layers": 1}),
    "multiview": (128, {"filters": (2,)}),
    "segmenter": (4096, {}),
    "stft-cnn": (128, {"filters": (2,)}),
}


def loss_and_inputs(name):
    """A loss that passes through training and inference, and the shapes of its arguments."""
    n_times, settings = TINY[name]
    model = model_class(name)(Spec(("A", "B"), 128.0, n_times), **settings)
    eeg = jax.ShapeDtypeStruct((2, n_times, 2), jnp.float32)

    def loss(variables, eeg, modes=(True, False)):
        options = {"mutable": "batch_stats", "rngs": {"dropout": jax.random.key(0)}}
        outputs = [model.apply(variables, eeg, train=train, **options)[0] for train in modes]
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(outputs))

    return loss, (jax.eval_shape(model.init, jax.random.key(0), eeg), eeg)


def test_no_model_is_left_out():
    assert set(TINY) == {name for name, home in registry._MODELS.items() if isinstance(home, str)}


@pytest.mark.parametrize("name", TINY)
def test_forward_mode(name, kernels):
    """A kernel's tangent is that of the form which runs without kernels, so this covers both."""
    loss, inputs = loss_and_inputs(name)

    def slope(*inputs):
        return jax.jacfwd(lambda t: loss(*jax.tree.map(lambda x: t * x, inputs)))(1.0)

    assert jax.jit(slope).lower(*inputs).out_info.shape == ()


@pytest.mark.parametrize("name", TINY)
def test_a_hessian_product_through_a_checkpoint(name, kernels):
    loss, inputs = loss_and_inputs(name)
    gradient = jax.grad(jax.checkpoint(lambda *inputs: loss(*inputs, [True])), 1)
    product = jax.eval_shape(lambda *inputs: jax.jvp(gradient, inputs, inputs)[1], *inputs)
    assert product.shape == inputs[1].shape


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("eegnet", ["feature_group_count = 16", "threefry"]),
        ("stft-cnn", ["stablehlo.convolution", "stablehlo.fft", "reduce_window", "threefry"]),
    ],
)
def test_an_accelerator_gets_convolutions_ffts_and_jaxs_random_numbers(name, expected, platform):
    loss, inputs = loss_and_inputs(name)
    text = jax.jit(jax.grad(loss)).trace(*inputs).lower(lowering_platforms=(platform,)).as_text()
    assert [word for word in expected if word not in text] == []
    murmur = str(0x85EBCA6B)
    assert [word for word in (TARGET, "optimization_barrier", murmur) if word in text] == []
