import flax.linen as nn
import numpy as np
import pytest

from jaxsz.models import Spec
from jaxsz.models.cestsenet import CEstSENet, _Block
from tests.models.plain import assert_same_training, count_parameters, random_variables


class PlainBlock(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.Conv(16, 7, feature_group_count=2, name="conv")(x)
        x = nn.BatchNorm(not train, momentum=0.9, use_fast_variance=False, name="norm")(x)
        hidden = nn.elu(nn.Dense(2, False, name="squeeze")(x.mean(1)))
        gate = nn.sigmoid(nn.Dense(16, False, name="excite")(hidden))
        return nn.max_pool(nn.elu(x * gate[:, None]), (4,), (4,))


def test_a_block_equals_flaxs_own_layers_whatever_the_sign_of_the_scale():
    x = 1 + np.random.default_rng(0).normal(size=(4, 18, 6)).astype(np.float32)
    block = _Block(16, 7, 4, None)
    variables = random_variables(block, x, False)
    variables["params"]["norm"]["scale"][::3] *= -1
    assert_same_training(block, PlainBlock(), x, variables=variables)


@pytest.mark.parametrize(
    ("channels", "classes", "sfreq", "tie", "expected"),
    [(20, 4, 128, "mean", 331_760 + 5), (18, 2, 256, "none", 354_836)],
)
def test_parameter_count(channels, classes, sfreq, tie, expected):
    spec = Spec(("A",) * channels, sfreq, 4 * sfreq, (("type", classes),))
    assert count_parameters(CEstSENet(spec, tie=tie)) == expected


@pytest.mark.parametrize(
    ("sfreq", "n_times", "settings", "message"),
    [
        (100.0, 512, {}, "data.sfreq"),
        (128.0, 256, {}, "model.pool=false"),
        (128.0, 520, {}, "multiple of 16"),
        (128.0, 512, {"filters": (8, 8, 8, 12)}, "multiples of 8"),
    ],
)
def test_bad_settings_are_named(sfreq, n_times, settings, message):
    with pytest.raises(ValueError, match=message):
        count_parameters(CEstSENet(Spec(("A",), sfreq, n_times), **settings))
