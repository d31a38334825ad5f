import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.layers.tie import TIE
from jaxsz.models import Output, Spec
from jaxsz.models.eegnet import EEGNet
from tests.models.plain import assert_same_training, count_parameters

SMALL = {"temporal_filters": 3, "features": 4, "dropout": 0.0, "momentum": 0.0, "omega": 4.0}


class PlainEEGNet(EEGNet):
    """The layers in the paper's order, from Flax's own parts, on the same variables."""

    @nn.compact
    def classify(self, features, mask, *, train):
        def norm(name, x):
            return nn.BatchNorm(
                not train, momentum=self.momentum, epsilon=1e-3, use_fast_variance=False, name=name
            )(x)

        def convolve(x, kernel, padding, groups):
            return jax.lax.conv_general_dilated(
                x, kernel, (1, 1), padding, None, None, ("NHWC", "HWIO", "NHWC"), groups
            )

        params = self.variables["params"]
        eeg = features / self.unit_microvolts
        filters, taps = params["temporal"].shape
        x = convolve(eeg[..., None], params["temporal"].T[:, None, None], "SAME", 1)
        tie = TIE(self.tie, self.omega, self.sigma, name="tie")
        if term := tie.term(eeg, taps, strided=False, train=train):
            summed = convolve(eeg[..., None], jnp.ones((taps, 1, 1, 1)), "SAME", 1)
            signal = summed if term.signal is None else term.signal[..., None]
            x += term.gain[:, None, None] * signal
        spatial = params["spatial"].reshape(-1, eeg.shape[2]).T[None, :, None]
        x = convolve(norm("norm1", x), spatial, "VALID", filters)
        x = nn.avg_pool(nn.elu(norm("norm2", x)), (4, 1), (4, 1))
        x = convolve(x, params["depthwise"].T[:, None, None], "SAME", x.shape[-1])
        x = nn.avg_pool(nn.elu(norm("norm3", x @ params["pointwise"].T)), (8, 1), (8, 1))
        x = x.transpose(0, 3, 1, 2).reshape(len(x), -1)
        return Output({"detection": nn.Dense(2, name="head")(x)}, x)


def spec_for(eeg, sfreq=128.0):
    return Spec(tuple(f"E{i}" for i in range(eeg.shape[2])), sfreq, eeg.shape[1])


def test_equals_flaxs_own_layers():
    eeg = 50 * np.random.default_rng(0).normal(size=(4, 100, 3)).astype(np.float32)
    settings = {"spec": spec_for(eeg, 75.0), "tie": "mean", **SMALL}
    assert_same_training(
        EEGNet(**settings), PlainEEGNet(**settings), eeg, lambda o: o.logits["detection"]
    )


@pytest.mark.parametrize(("tie", "expected"), [("none", 2452), ("mean", 2453), ("noise", 2452)])
def test_parameter_count(tie, expected):
    spec = Spec(tuple("ABCDEFGHIJKLMNOPQRST"), 128.0, 512, (("type", 4),))
    assert count_parameters(EEGNet(spec, tie=tie)) == expected


def test_max_norm_shrinks_only_what_is_too_long():
    params = {
        "spatial": np.array([[[3.0, 4.0], [0.3, 0.4]]]),
        "head": {"kernel": np.array([[0.6, 0.1], [0.8, 0.0]]), "bias": np.array([9.0, 9.0])},
    }
    limited = EEGNet(Spec(("A", "B"), 128.0, 64)).constrain(params)
    np.testing.assert_allclose(limited["spatial"], [[[0.6, 0.8], [0.3, 0.4]]], rtol=1e-6)
    np.testing.assert_allclose(limited["head"]["kernel"], [[0.15, 0.1], [0.2, 0.0]], rtol=1e-6)
    np.testing.assert_array_equal(limited["head"]["bias"], [9.0, 9.0])


@pytest.mark.parametrize(
    ("settings", "n_times", "message"),
    [({"tie": "avg"}, 64, "avg-enk"), ({}, 31, "window_seconds"), ({"omega": 0.0}, 64, "omega")],
)
def test_bad_settings_are_named(settings, n_times, message):
    with pytest.raises(ValueError, match=message):
        count_parameters(EEGNet(Spec(("A",), 128.0, n_times), **settings))
