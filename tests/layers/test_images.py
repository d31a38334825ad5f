import flax.linen as nn
import jax
import numpy as np
import pytest

from jaxsz.layers import chunks
from jaxsz.layers.images import PoolingConv, UnpoolingConv
from tests.layers.gradients import with_gradients
from tests.models.plain import assert_close, random_variables

RNG = np.random.default_rng(0)


def assert_same_function(layer, plain, shape):
    x = RNG.normal(size=shape).astype(np.float32)
    variables = random_variables(layer, x)
    ours, expected = with_gradients(layer.apply, variables, x), with_gradients(plain, variables, x)
    for part, expected_part in zip(ours, expected, strict=True):
        assert_close(part, expected_part, 2e-5)


@pytest.mark.parametrize(
    ("shape", "features", "window"),
    [
        pytest.param((2, 5, 7, 2, 32), 32, (2, 2), id="volume-by-minimal-filtering"),
        pytest.param((2, 3, 4, 6, 1), 4, (2, 2), id="volume-by-patches"),
        pytest.param((2, 3, 4, 6, 4), 32, (2, 2), id="volume-on-a-strip"),
        pytest.param((4, 4, 6, 1), 4, (2, 2), id="one-map"),
        pytest.param((3, 5, 7, 3), 4, (2, 2), id="patches-odd"),
        pytest.param((2, 3, 5, 20), 16, (2, 2), id="strip-odd"),
        pytest.param((2, 1, 4, 3), 2, (1, 2), id="strip-of-one-row"),
    ],
)
def test_pooling_equals_flax_in_values_and_gradients(
    both_forms, monkeypatch, shape, features, window
):
    monkeypatch.setattr(chunks, "_VALUES_IN_A_CHUNK", 1)
    pool = (1, *window)[-len(shape) + 2 :]

    def plain(variables, x):
        y = nn.Conv(features, (3,) * len(pool)).apply(variables, x)
        return nn.max_pool(y, pool, pool, "SAME")

    assert_same_function(PoolingConv(features, window), plain, shape)


@pytest.mark.parametrize(("maps", "features"), [(9, 1), (2, 3), (40, 8)])
def test_unpooling_equals_flax_in_values_and_gradients(both_forms, maps, features):
    def plain(variables, x):
        large = jax.image.resize(x, (2, 6, 10, maps), "nearest")
        return nn.Conv(features, (3, 3)).apply(variables, large)

    assert_same_function(UnpoolingConv(features), plain, (2, 3, 5, maps))


@pytest.mark.parametrize(("n_rows", "expected"), [(3, 3), (12, 4), (10, 2), (7, 1)])
def test_chunks_divide_the_batch(monkeypatch, n_rows, expected):
    monkeypatch.setattr(chunks, "_VALUES_IN_A_CHUNK", 40)
    rows = np.arange(n_rows)
    np.testing.assert_array_equal(
        chunks.in_chunks(lambda x: x + 100 * len(x), rows, 10), rows + 100 * expected
    )
