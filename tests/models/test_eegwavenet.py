import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.layers.tie import TIE
from jaxsz.models import Output, Spec
from jaxsz.models.eegwavenet import EEGWaveNet
from tests.models.plain import assert_same_training, count_parameters


class PlainBranch(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        for index in range(2):
            x = nn.Conv(3, 4, padding="VALID", name=f"conv{index}")(x)
            x = nn.leaky_relu(nn.BatchNorm(not train, momentum=0.9, name=f"norm{index}")(x))
        return x.mean(1)


class PlainEEGWaveNet(EEGWaveNet):
    @nn.compact
    def classify(self, features, mask, *, train):
        x, scales = features / self.unit_microvolts, []
        for level in range(6):
            halve = nn.Conv(2, 2, 2, "VALID", feature_group_count=2, name=f"halve{level}")
            x = TIE(self.tie, self.omega, 0.0, name=f"tie{level}")(halve(x), x, 2, train=train)
            if level:
                scales.append(PlainBranch(name=f"scale{level}")(x, train))
        x = nn.leaky_relu(nn.Dense(64, name="dense0")(jnp.concatenate(scales, -1)))
        x = nn.sigmoid(nn.Dense(32, name="dense1")(x))
        return Output({"detection": nn.Dense(2, name="head")(x)}, x)


def test_equals_flaxs_own_layers():
    eeg = 50 * np.random.default_rng(0).normal(size=(4, 523, 2)).astype(np.float32)
    settings = {"spec": Spec(("A", "B"), 128.0, 523), "tie": "mean", "features": 3}
    assert_same_training(
        EEGWaveNet(**settings), PlainEEGWaveNet(**settings), eeg, lambda o: o.logits["detection"]
    )


@pytest.mark.parametrize(
    ("channels", "classes", "tie", "expected"),
    [(20, 4, "none", 47_116), (20, 4, "mean", 47_122), (18, 2, "none", 45_734)],
)
def test_parameter_count(channels, classes, tie, expected):
    spec = Spec(("A",) * channels, 128.0, 512, (("type", classes),))
    assert count_parameters(EEGWaveNet(spec, tie=tie)) == expected


def test_a_short_window_is_refused():
    with pytest.raises(ValueError, match="at least 448 samples"):
        count_parameters(EEGWaveNet(Spec(("A",), 128.0, 447)))
