from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import xlogy

from data_pipeline.montage import MONTAGES
from jaxsz.layers.autoencoders import DenoisingAutoencoder
from jaxsz.models import Spec
from jaxsz.models.multiview import MultiView, keep_active_channels
from jaxsz.recipes import load_recipe
from jaxsz.runs.network import build_model
from tests.models.plain import count_parameters, quick_jit, random_variables

RNG = np.random.default_rng(0)
CODES = RNG.normal(size=(8, 5, 3)).astype(np.float32)
MASK = np.ones((8, 5), bool)
MASK[0, :2] = MASK[5, 3] = False


def keep_by_loops(share):
    means = [CODES[MASK[:, channel], channel].mean(0) for channel in range(5)]
    kept = np.zeros_like(CODES)
    for window, codes in enumerate(CODES):
        present = np.flatnonzero(MASK[window])
        count = max(int(share * len(present) + 0.5), 1)
        for channel in sorted(present, key=lambda c: -np.sum((codes[c] - means[c]) ** 2))[:count]:
            kept[window, channel] = codes[channel] * len(present) / count
    return kept


@pytest.mark.parametrize("share", [0.01, 0.5, 1.0])
def test_the_channel_aware_module_equals_loops(share):
    ours = quick_jit(keep_active_channels)(CODES, MASK, share)
    np.testing.assert_allclose(ours, keep_by_loops(share), rtol=1e-6)


def test_its_mean_spans_the_devices():
    keep = jax.vmap(partial(keep_active_channels, share=0.5, axis_name="b"), axis_name="b")
    ours = quick_jit(keep)(CODES.reshape(4, 2, 5, 3), MASK.reshape(4, 2, 5))
    np.testing.assert_allclose(ours.reshape(CODES.shape), keep_by_loops(0.5), rtol=1e-6)


def test_equal_channels_do_not_all_win():
    kept = quick_jit(keep_active_channels)(np.ones_like(CODES), np.ones_like(MASK), 0.4)
    np.testing.assert_array_equal(kept[0, :, 0], [2.5, 2.5, 0, 0, 0])


@pytest.mark.parametrize(("kind", "view"), [("conva", "s"), ("ssda", "c")])
def test_reconstruction_is_the_cross_entropy_of_targets_in_the_unit_range(kind, view):
    spec = Spec(tuple("ABC"), 64.0, 128)
    model = MultiView(spec, kind=kind, view=view, max_hz=12, filters=(2,), code=4, units=(5,))
    mask = np.array([[True, True, True], [True, False, True]])
    eeg = (RNG.normal(0, [1e-3, 30, 1e4], (2, 128, 3)) * mask[:, None]).astype(np.float32)
    variables = random_variables(model, eeg)
    variables["scaling"]["scale"]["deviation"][:] = 3
    forward = quick_jit(lambda alpha: model.clone(alpha=alpha).apply(variables, eeg, mask))
    output = forward(0.5)
    target, made = np.asarray(output.views["input"]), np.asarray(output.views["reconstruction"])
    assert 0 <= target.min() < target.max() <= 1
    errors = -(xlogy(target, made) + xlogy(1 - target, 1 - made)).mean((2, 3)) * mask
    expected = errors.sum(1) / mask.sum(1)  # For either view, so that the two weigh the same.
    np.testing.assert_allclose(output.penalties["reconstruction"], model.beta2 * expected, 1e-4)
    assert ("sparsity" in output.penalties) == (kind == "ssda")
    # The channel-aware module acts in training only.
    np.testing.assert_array_equal(forward(1.0).embedding, output.embedding)


def test_the_denoising_autoencoder_is_tied_and_corrupts_in_training_only():
    layer, images = DenoisingAutoencoder((4,), 0.5), CODES[..., None]
    variables = random_variables(layer, images, False)
    params, statistics = variables["params"], variables["batch_stats"]["norm0"]

    @partial(quick_jit, static_argnums=1)
    def run(seed, train):
        rngs = {"dropout": jax.random.key(seed)}
        return layer.apply(variables, images, train, rngs=rngs, mutable="batch_stats")[0]

    x = (CODES.reshape(8, -1) @ params["kernel0"] - statistics["mean"]) / statistics["var"] ** 0.5
    code = np.maximum(x * params["norm0"]["scale"] + params["norm0"]["bias"], 0)
    logits = code @ params["kernel0"].T + params["decoder_bias0"]
    np.testing.assert_allclose(run(0, False)[1].reshape(8, -1), logits, atol=1e-4)
    assert not np.allclose(run(0, True)[0], run(1, True)[0])


def test_the_papers_montage_repeats_a_channel_and_turns_another():
    channels = MONTAGES[load_recipe("multiview").data.paper_montage]
    assert (len(channels), channels.count("T4-T6")) == (23, 2)
    assert {"T3-T5", "T5-T3"} <= set(channels)


def conva_size(maps):
    convolutions = 2 * 9 * (maps * 16 + 16 * 8) + (16 + 8) + (16 + maps)
    return convolutions + 2 * 800 * 128 + 800 + 2 * 128


def ssda_size(maps):
    return 1600 * maps * (256 + 1) + 256 * (128 + 1) + 2 * (256 + 128)


@pytest.mark.parametrize(("kind", "size"), [("conva", conva_size), ("ssda", ssda_size)])
def test_parameter_count(kind, size):
    config = load_recipe("multiview", {"model.kind": kind})
    model = build_model(config, Spec(MONTAGES["chbmit"], 256.0, 768))
    detector = 24 * 128 * 128 + 2 * 128 + 129 * 2
    assert count_parameters(model) == size(23) + size(1) + detector
