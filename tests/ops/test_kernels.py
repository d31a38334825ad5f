"""What the C++ kernels must do beyond equalling their plain definitions."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz import ops
from jaxsz.features.fourier import taper
from jaxsz.ops.cpu.library import TARGET
from tests.layers.gradients import with_gradients
from tests.models.plain import assert_close, quick_jit

pytestmark = pytest.mark.usefixtures("kernels")


def noise(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=shape).astype(np.float32) for shape in shapes]


def pool(x, kernel):
    return ops.convolve_and_pool(x, kernel, jnp.zeros(kernel.shape[-1]), lambda x: x, (2, 2))


def test_a_flat_image_sends_each_gradient_to_one_pixel_as_flax_does():
    def in_flax(x, kernel):
        y = nn.Conv(5, (3, 3), use_bias=False).apply({"params": {"kernel": kernel}}, x)
        return nn.max_pool(y, (2, 2), (2, 2), "SAME")

    arrays = np.ones((2, 8, 7, 2), np.float32), np.round(4 * noise((3, 3, 2, 5))[0])
    assert_close(with_gradients(pool, *arrays), with_gradients(in_flax, *arrays), 1e-6)


def test_a_convolution_of_shapes_that_do_not_fit_never_reaches_the_kernel():
    with pytest.raises(ValueError, match="do not fit"):
        ops.convolve(*noise((2, 5, 5, 3), (3, 3, 4, 2)))


def test_a_nan_comes_through_so_that_training_sees_it():
    x, kernel, ones, *gates = noise((2, 4, 4, 3), (1, 1, 3, 5), 3, (3, 16), (4, 16), 16)
    x[0, 1, 1, 0] = np.nan

    def results(x):
        return (
            pool(x, kernel),
            ops.activate_and_convolve([x], ones, ones, kernel),
            ops.lstm(x[:, 1], *gates),
            ops.power_spectra(x[:, 1], taper("hann", 4), 1, slice(1, None), 1e-3),
        )

    for y in quick_jit(results)(x):
        assert np.isnan(y).reshape(2, -1).any(1).tolist() == [True, False]


def test_gradients_repeat_to_the_bit():
    kernel, x = noise((3, 3, 8, 8), (16, 40, 40, 8))
    gradient = quick_jit(jax.grad(lambda kernel: (ops.convolve(x, kernel) ** 2).sum()))
    assert len({np.asarray(gradient(kernel)).tobytes() for _ in range(20)}) == 1


def test_bfloat16_runs_in_a_kernel_and_stays_bfloat16():
    x, kernel = noise((2, 9, 3), (3, 3, 4))
    convolve, narrow = quick_jit(ops.convolve), jnp.asarray(x, jnp.bfloat16)
    assert TARGET in convolve.lower(narrow, kernel).as_text()
    assert convolve(narrow, kernel).dtype == jnp.bfloat16
    assert_close(np.float32(convolve(narrow, kernel)), convolve(x, kernel), 1e-2)
