"""Each kernel against an independent plain form, at sizes that leave every kind of remainder."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jaxsz.features.fourier import taper
from jaxsz.layers import images
from jaxsz.layers.recurrent import _scan_gru
from jaxsz.layers.toeplitz import to_blocks
from jaxsz.native.convolution import convolve
from jaxsz.native.filters import filters
from jaxsz.native.recurrent import gru, lstm
from jaxsz.native.rhythms import frame_summary
from jaxsz.native.spectra import spectra
from jaxsz.native.transposes import maps_first, maps_last
from tests.layers.gradients import with_gradients
from tests.models.plain import assert_close, quick_jit

pytestmark = pytest.mark.usefixtures("kernels")


def never(*_):
    raise AssertionError("the JAX form ran in the kernel's place")


def noise(*shapes):
    rng = np.random.default_rng(0)
    return [rng.normal(size=shape).astype(np.float32) for shape in shapes]


def assert_same(native, plain, arrays):
    both = with_gradients(native, *arrays), with_gradients(plain, *arrays)
    for ours, expected in zip(*both, strict=True):
        assert_close(ours, expected, 2e-5)


@pytest.mark.parametrize(
    ("shape", "taps", "features", "padding"),
    [
        ((3, 1500, 5), (4,), 7, "SAME"),
        ((2, 40, 128), (7,), 33, "VALID"),
        ((2, 3, 2), (9,), 1, "SAME"),
        ((1, 45, 50, 17), (3, 3), 50, "SAME"),
        ((3, 41, 30), (3,), 24, "VALID"),
        ((37, 2, 3, 9), (1, 1), 128, "SAME"),
        ((2, 9, 11, 8), (4, 4), 16, "VALID"),
        ((2, 7, 13, 15, 3), (3, 3, 3), 20, "SAME"),
    ],
)
def test_convolution(shape, taps, features, padding):
    zeros = [(0, 0)] * len(taps) if padding == "VALID" else None
    assert_same(
        lambda kernel, x: convolve(never, kernel, x, padding=zeros),
        lambda kernel, x: images.convolve(x, kernel, padding),
        noise((*taps, shape[-1], features), shape),
    )


@pytest.mark.parametrize(
    ("shape", "features", "window"),
    [
        ((2, 47, 33, 1), 19, (2, 2)),
        ((3, 5, 9, 7, 16), 32, (2, 2)),
        ((5, 3, 7, 4), 3, (1, 2)),
        ((5, 7, 3, 4), 8, (2, 1)),
    ],
)
def test_convolution_with_a_pool(shape, features, window):
    assert_same(
        lambda kernel, x: convolve(never, kernel, x, pool=window),
        lambda kernel, x: images.plain_pool(window, x, kernel),
        noise((*(3,) * (len(shape) - 2), shape[-1], features), shape),
    )


def test_a_flat_image_sends_each_gradient_to_one_pixel_as_flax_does():
    (kernel,) = noise((3, 3, 2, 5))
    assert_same(
        lambda kernel, x: convolve(never, kernel, x, pool=(2, 2)),
        lambda kernel, x: images.plain_pool((2, 2), x, kernel),
        [np.round(4 * kernel), np.ones((2, 8, 8, 2), np.float32)],
    )


@pytest.mark.parametrize("taps", [1, 3])
def test_convolution_of_activated_parts(taps):
    def plain(kernel, scale, shift, *parts):
        return images.convolve(nn.relu(jnp.concatenate(parts, -1) * scale + shift), kernel)

    assert_same(
        lambda kernel, scale, shift, *parts: convolve(never, kernel, *parts, affine=(scale, shift)),
        plain,
        noise((taps, taps, 40, 12), 40, 40, *((2, 21, 19, maps) for maps in (21, 3, 16))),
    )


def test_a_convolution_of_shapes_that_do_not_fit_never_reaches_the_kernel():
    with pytest.raises(ValueError, match="do not fit"):
        convolve(never, *noise((3, 3, 4, 2), (2, 5, 5, 3)))


def plain_lstm(x, kernel):
    def step(state, inputs):
        row = jnp.hstack([inputs, state[0], jnp.ones((len(x), 1))])
        i, f, g, o = jnp.split(row @ kernel, 4, -1)
        cell = nn.sigmoid(f) * state[1] + nn.sigmoid(i) * jnp.tanh(g)
        hidden = nn.sigmoid(o) * jnp.tanh(cell)
        return (hidden, cell), hidden

    zeros = jnp.zeros((len(x), kernel.shape[1] // 4))
    return jax.lax.scan(step, (zeros, zeros), x.swapaxes(0, 1))[1].swapaxes(0, 1)


@pytest.mark.parametrize(("shape", "width", "gain"), [((101, 6, 5), 19, 1), ((3, 4, 16), 32, 30)])
def test_lstm(shape, width, gain):
    x, kernel = noise(shape, (shape[-1] + width + 1, 4 * width))
    assert_same(lambda *arrays: lstm(never, *arrays), plain_lstm, [gain * x, kernel / 8])


@pytest.mark.parametrize(("batch", "layers", "width"), [(131, 3, 19), (2, 1, 16)])
def test_gru(batch, layers, width):
    x, kernels = noise((batch, 5, 3 * width), (3, layers, width + 1, width))
    assert_same(lambda *arrays: gru(never, *arrays), _scan_gru, [x, kernels / 4])


@pytest.mark.parametrize(
    ("shape", "maps", "taps", "gained"),
    [((5, 100, 3), 6, 37, True), ((3, 640, 20), 16, 64, False), ((1, 9, 1), 17, 12, True)],
)
def test_filters(shape, maps, taps, gained):
    length = -(-shape[1] // 32) * 32
    eeg, *weights = noise(shape, (maps, shape[2]), (maps, taps), shape[1] * gained)

    def plain(spatial, temporal, gain=()):
        mixed = jnp.pad(eeg @ spatial.T, [(0, 0), ((taps - 1) // 2, length + taps), (0, 0)])
        patches = mixed[:, np.arange(length)[:, None] + np.arange(taps)]
        gain = jnp.pad(jnp.asarray(gain), (0, length - len(gain)))
        return to_blocks((patches * (temporal.T + gain[:, None, None])).sum(2), 32)

    def native(spatial, temporal, gain=weights[2]):
        return filters(never, eeg, spatial, temporal, gain, 32)

    assert_same(native, plain, weights[: 2 + gained])


@pytest.mark.parametrize(
    ("frame", "hop", "channels", "bins"),
    [
        (64, 16, 23, slice(1, None)),
        (51, 7, 1, slice(1, None)),
        (90, 45, 8, slice(2, 41)),
        (2, 1, 100, slice(1, None)),
    ],
)
@pytest.mark.parametrize("floor", [None, 1e-3])
def test_spectra_equal_scipys_with_an_offset_and_a_flat_channel(frame, hop, channels, bins, floor):
    (eeg,) = noise((3, 200, channels))
    eeg *= 30
    eeg[1] += 20_000
    eeg[2, :, 0] = 7
    ours = quick_jit(lambda eeg: spectra(never, eeg, taper("hamming", frame), bins, hop, floor))(
        eeg
    )
    options = {"nperseg": frame, "noverlap": frame - hop, "boundary": None, "padded": False}
    exact = signal.stft(eeg.astype(float), window="hamming", detrend="constant", axis=1, **options)
    power = np.abs(exact[2][:, bins]).transpose(0, 3, 2, 1) ** 2
    if floor is None:
        assert_close(ours, power, 1e-5)
    else:
        np.testing.assert_allclose(ours, np.log(power + floor), atol=1e-3)


@pytest.mark.parametrize("shape", [(3, 23, 5, 7), (2, 32, 16), (1, 1, 3)])
def test_transposes(shape):
    assert_same(maps_last, lambda x: jnp.moveaxis(x, 1, -1), noise(shape))
    assert_same(maps_first, lambda x: jnp.moveaxis(x, -1, 1), noise(shape))


def test_a_nan_comes_through_so_that_training_sees_it():
    x, kernel, ones, gates = noise((2, 4, 4, 3), (1, 1, 3, 5), 3, (8, 16))
    x[0, 1, 1, 0] = np.nan
    for y in (
        convolve(never, kernel, x, pool=(2, 2)),
        convolve(never, kernel, x, affine=(ones, ones)),
        lstm(never, x[:, 1], gates),
        spectra(never, x[:, 1], taper("hann", 4), slice(1, None), 1, 1e-3),
    ):
        assert np.isnan(y).reshape(2, -1).any(1).tolist() == [True, False]


def test_gradients_repeat_to_the_bit():
    kernel, x = noise((3, 3, 8, 8), (16, 40, 40, 8))
    gradient = quick_jit(jax.grad(lambda kernel: (convolve(never, kernel, x) ** 2).sum()))
    assert len({np.asarray(gradient(kernel)).tobytes() for _ in range(20)}) == 1


@pytest.mark.parametrize("shape", [(3, 5, 7, 6), (130, 13, 18, 18)])
def test_frame_summary(shape):
    (x,) = noise(shape)
    mean, live = jax.jit(lambda x: frame_summary(never, x, 4, 0.0))(x)
    np.testing.assert_allclose(mean, x.mean(1), atol=1e-6)
    expected = x[..., :4].max(-1).min(1) > 0
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(live, expected)
