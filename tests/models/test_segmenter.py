import functools
from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import ndimage, signal

from data_pipeline.montage import MONTAGES
from jaxsz.features import rhythms
from jaxsz.models import Spec
from jaxsz.models.segmenter import Segmenter

SFREQ, SECONDS, CHANNELS = 128, 34, MONTAGES["double-banana"][:5]

pytestmark = pytest.mark.usefixtures("unoptimised")

features = jax.jit(rhythms.unsteady_features, static_argnums=1)


def noise(seconds, seed=0):
    shape = (2, seconds * SFREQ, len(CHANNELS))
    return np.random.default_rng(seed).normal(0, 30, shape).astype(np.float32)


@functools.cache
def network():
    """With every part, and weights far enough from their start for all of them to count."""
    model = Segmenter(Spec(CHANNELS, SFREQ, SECONDS * SFREQ), width=8, depth=2, filters=4)
    variables, rng = (
        jax.jit(model.init)(jax.random.key(0), noise(SECONDS)),
        np.random.default_rng(0),
    )
    params = jax.tree.map(lambda x: x + rng.normal(0, 0.2, x.shape), variables["params"])
    return model, variables | {"params": params}


def test_unsteady_features_are_those_of_scipys_spectra_less_their_running_minimum():
    eeg = noise(24)
    amplitude = signal.spectrogram(eeg, SFREQ, "hann", 256, 128, scaling="spectrum", axis=1)[2]
    amplitude = np.sqrt(amplitude[:, 1:80].transpose(0, 3, 2, 1) / 2)
    power = (amplitude - ndimage.minimum_filter1d(amplitude, 17, axis=1))[:, 8:-8] ** 2
    power = ndimage.uniform_filter1d(power, 3, axis=1)[:, 1:-1]
    expected = np.concatenate(
        [jax.jit(of)(power) for of in (rhythms.log_band_power, rhythms.peak_prominence)], -1
    )
    np.testing.assert_allclose(features(eeg, SFREQ), expected, atol=2e-3)


def test_a_steady_tone_all_but_vanishes_and_one_that_glides_does_not():
    time = np.arange(24 * SFREQ)[:, None] / SFREQ
    theta = [
        features(noise(24) + 100 * np.sin(2 * np.pi * hz * time), SFREQ)[..., 4]
        for hz in (0, 5.2, 8 - 0.12 * time)
    ]
    assert np.mean(theta[1] - theta[0]) < 1.5
    assert np.mean(theta[2] - theta[0]) > 4


def test_a_strip_gives_what_its_windows_do_one_by_one():
    (model, variables), eeg = network(), noise(SECONDS + 3, seed=1)
    windows = [row[k * SFREQ :][: SECONDS * SFREQ] for row in eeg for k in range(4)]
    together, apart = (jax.jit(model.apply)(variables, x) for x in (eeg, np.stack(windows)))
    assert np.ptp(apart.logits["detection"][:4, 1]) > 1e-2
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=2e-4), together, apart)


def test_channels_may_come_in_any_order_and_a_flat_one_counts_as_missing():
    (model, variables), eeg, order = network(), noise(SECONDS, seed=1), [3, 0, 4, 2, 1]
    apply, present = jax.jit(model.apply), np.ones((2, 5), bool)
    whole, shuffled = apply(variables, eeg, present), apply(variables, eeg[..., order], present)
    close = functools.partial(np.testing.assert_allclose, atol=2e-4)
    close(shuffled.logits["detection"], whole.logits["detection"])
    close(shuffled.views["channel_weights"], whole.views["channel_weights"][:, order])

    kept = present & (np.arange(5) != 2)
    masked, flat = apply(variables, eeg, kept), apply(variables, eeg * kept[:, None], present)
    close(flat.logits["detection"], masked.logits["detection"])
    assert not masked.views["channel_weights"][:, 2].any()
    assert np.abs(masked.logits["detection"] - whole.logits["detection"]).max() > 1e-2


def test_too_little_context_is_refused_with_the_seconds_that_it_takes():
    model = Segmenter(Spec(CHANNELS, SFREQ, 30 * SFREQ), depth=2)
    with pytest.raises(ValueError, match="reads 32 s, and a window with its context has 30 s"):
        jax.eval_shape(model.init, jax.random.key(0), noise(30))


def test_sharpness_rhythm_is_the_autocorrelation_of_the_slopes_size():
    time = np.arange(6 * SFREQ)[:, None]
    eeg = signal.lfilter(np.hanning(9), 1, noise(6) / 8, axis=1) + 300 * np.sin(time / 13.6) ** 40
    size = np.abs(np.diff(eeg, axis=1))[:, SFREQ - 1 :][:, : 4 * SFREQ]
    spectrum = np.fft.rfft(size - size.mean(1, keepdims=True), axis=1)[:, :128]
    size = np.fft.irfft(spectrum, 4 * SFREQ, axis=1)
    products = [(size * np.roll(size, lag, 1)).sum(1) for lag in range(0, 192, 2)]
    expected = [np.max(products[low:high], 0) for low, high in pairwise((4, 8, 16, 32, 96))]
    actual = jax.jit(rhythms.sharpness_rhythm, static_argnums=1)(np.float32(eeg), SFREQ)[:, 1]
    np.testing.assert_allclose(actual, np.stack(expected / products[0], -1), atol=1e-3)
    assert actual[..., 2].min() > 0.5  # The spikes come three times a second.
