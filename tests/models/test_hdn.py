import flax.linen as nn
import jax
import numpy as np
import pytest

from jaxsz.models import Spec
from jaxsz.models.hdn import HDN, _SEResBlock
from tests.models.plain import assert_same_training, count_parameters, quick_jit, random_variables

SPEC = Spec(("A", "B"), 8.0, 48)
TINY = {"filters": (3,), "kernels": (4,), "width": 4, "gate_layers": 1, "recurrent_layers": 2}
EEG = 50 * np.random.default_rng(0).normal(size=(3, 80, 2)).astype(np.float32)


class PlainBlock(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        def normed(x, index):
            x = nn.Conv(5, 8, use_bias=False, name=f"conv{index}")(x)
            return nn.BatchNorm(not train, momentum=0.9, name=f"norm{index}")(x)

        y = normed(nn.relu(normed(x, 0)), 1)
        hidden = nn.relu(
            nn.Dense(4, name="squeeze")(
                jax.numpy.take_along_axis(y, y.argmax(1, keepdims=True), 1)[:, 0]
            )
        )
        gate = nn.sigmoid(nn.Dense(5, name="excite")(hidden))
        y = y * gate[:, None] + nn.Conv(5, 1, use_bias=False, name="skip")(x)
        return nn.avg_pool(nn.relu(y), (2,), (2,))


def test_a_block_equals_flaxs_own_layers():
    x, block = EEG[:, :21] / 50, _SEResBlock(5, 8, 4, None)
    variables = random_variables(block, x, False)
    variables["params"]["norm1"]["scale"][::2] *= -1
    assert_same_training(block, PlainBlock(), x, variables=variables)


@pytest.mark.parametrize("cell", ["paper", "lstm"])
def test_each_stage_freezes_exactly_what_the_other_trains(cell):
    model = HDN(SPEC, cell=cell, **TINY)
    short, long = model.stages()
    assert set(long.frozen) == {"short", "short_head"}
    params = random_variables(model, EEG[:, :48])["params"]
    assert set(short.frozen) == params.keys() - set(long.frozen)


def test_the_second_stage_keeps_the_statistics_of_the_first():
    model = HDN(SPEC, **TINY)
    variables = random_variables(model, EEG[:, :48])

    @quick_jit
    def statistics(eeg):
        return [
            model.clone(stage=stage).apply(variables, eeg, train=True, mutable=["batch_stats"])[1]
            for stage in ("short", "long")
        ]

    before = jax.tree.leaves(variables["batch_stats"])
    after_short, after_long = map(jax.tree.leaves, statistics(EEG[:, :48]))
    assert not any(map(np.array_equal, before, after_short))
    assert all(map(np.array_equal, before, after_long))


def test_the_first_stage_reads_the_last_segment_and_windows_share_segments():
    model = HDN(SPEC, **TINY)
    variables, hop = random_variables(model, EEG[:, :48]), model.frame_hop()

    @quick_jit
    def embeddings(eeg):
        window = eeg[:, hop : hop + 48]
        whole, own = (model.apply(variables, x, None, method="encode") for x in (eeg, window))
        return whole, own, model.clone(stage="short").apply(variables, window).embedding

    whole, own, short = jax.device_get(embeddings(EEG))
    np.testing.assert_allclose(own, whole[:, 1:4], atol=1e-6)
    np.testing.assert_allclose(short, own[:, -1], atol=1e-6)


def test_the_se_network_alone_is_one_stage_with_no_recurrent_part():
    model = HDN(SPEC, **TINY | {"recurrent_layers": 0})
    assert len(model.stages()) == 1
    assert random_variables(model, EEG[:, :48])["params"].keys() == {"short", "short_head"}


def test_parameter_count_by_hand():
    blocks, inputs = 0, 20
    for maps, taps in zip((20, 40, 80, 160, 160), (16, 8, 5, 3, 3), strict=True):
        convolutions = taps * (inputs + maps) * maps + (inputs != maps) * inputs * maps
        blocks, inputs = blocks + convolutions + 4 * maps + 2 * 20 * maps + 20 + maps, maps
    dense, logits = 65 * 64, 65 * 4
    cells = sum(3 * ((inputs + 65) * 64 + 3 * dense) for inputs in (160, 64, 64))
    heads = 161 * 64 + logits + 2 * dense + logits
    model = HDN(Spec(("A",) * 20, 128.0, 2048, (("type", 4),)))
    assert count_parameters(model) == blocks + cells + heads


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cell": "gru"}, "paper, lstm"),
        ({"kernels": (3, 3)}, "pair up"),
        ({"segment_seconds": 2.5}, "whole number of segments"),
        ({"segment_seconds": 0.1}, "raise model.segment_seconds"),
        ({"short_share": 1.0}, "short_share"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        count_parameters(HDN(SPEC, **TINY | settings))
