import functools

import jax
import numpy as np
import pytest

from jaxsz.models import Spec
from jaxsz.models.detector import Detector
from jaxsz.runs import network
from tests.steps import assert_trees_close

N_TIMES = 6 * 128
GAINS = np.array([10, 20, 40, 80, 30])
EEG = (np.random.default_rng(0).normal(size=(4, N_TIMES, 5)) * GAINS).astype(np.float32)
ALL = np.ones((4, 5), bool)


def model_for(eeg):
    return Detector(Spec(tuple("ABCDE")[: eeg.shape[2]], 128.0, N_TIMES))


@pytest.fixture(scope="module")
def detect():
    variables = jax.jit(model_for(EEG).init)(jax.random.key(0), EEG)
    variables["params"]["head"]["kernel"] *= 30

    @jax.jit
    def apply(eeg, mask):
        output = model_for(eeg).apply(variables, eeg, mask)
        return output.logits["detection"], output.views["channel_weights"]

    return apply


def test_order_and_polarity_do_not_matter(detect):
    order, signs = [3, 0, 4, 2, 1], np.float32([1, -1, -1, 1, -1])
    logits, weights = detect(EEG, ALL)
    assert np.ptp(logits[:, 1]) > 0.1
    other_logits, other_weights = detect(EEG[..., order] * signs, ALL)
    np.testing.assert_allclose(other_logits, logits, atol=1e-4)
    np.testing.assert_allclose(other_weights, weights[:, order], atol=1e-4)


@pytest.mark.parametrize("fault", ["masked", "flat", "flat for the last 4 s"])
def test_a_masked_or_flat_channel_counts_as_absent(detect, fault):
    eeg, mask = EEG.copy(), ALL.copy()
    if fault == "masked":
        mask[:, 4] = False
    else:
        eeg[:, 0 if fault == "flat" else 256 :, 4] = 100
    logits, weights = detect(eeg, mask)
    np.testing.assert_allclose(logits, detect(EEG[..., :4], ALL[:, :4])[0], atol=1e-4)
    np.testing.assert_array_equal(weights[:, 4], 0)
    np.testing.assert_allclose(weights.sum(1), 1, atol=1e-5)


def test_one_channel_or_none_gives_finite_results(detect):
    mask = ALL & np.array([[1], [1], [0], [1]], bool) & [True, False, False, False, False]
    eeg = EEG * mask[:, None] * np.float32([1, 0, 1, 500])[:, None, None]
    assert all(np.isfinite(part).all() for part in detect(eeg, mask))


def test_overlapping_windows_share_frames():
    model = model_for(EEG)
    encode = jax.jit(lambda eeg: model.apply({}, eeg, ALL, method="encode"))
    np.testing.assert_allclose(encode(EEG[:, model.frame_hop() :]), encode(EEG)[:, 1:], atol=1e-4)


def test_training_keeps_the_means_alone_unless_a_subclass_reads_the_frames():
    class Mine(Detector):
        def classify(self, features, mask, *, train):
            return super().classify(features[:, 1:], mask, train=train)

    model, batch = model_for(EEG), {"eeg": EEG * [1, 1, 0, 1, 1], "mask": ALL}
    variables = jax.jit(model.init)(jax.random.key(0), EEG)
    kept = jax.jit(network.kept_features, static_argnums=0)
    means = kept(model, variables, batch)
    assert means.shape == (4, 5, 19) and kept(Mine(model.spec), {}, batch).shape == (4, 3, 5, 18)
    scores = jax.jit(functools.partial(network.scores, model, variables))
    assert_trees_close(scores({"features": means, "mask": ALL}), scores(batch), atol=1e-6)
