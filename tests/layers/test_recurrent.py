import numpy as np
import pytest
from scipy.special import expit

from jaxsz.layers.recurrent import LSTM, DeepGRU
from tests.models.plain import quick_jit, random_variables

WIDTH = 4


def lstm_loop(params, x):
    hidden, cell, outputs = np.zeros((len(x), WIDTH)), np.zeros((len(x), WIDTH)), []
    for step in x.swapaxes(0, 1):
        gates = step @ params["input_kernel"] + hidden @ params["hidden_kernel"] + params["bias"]
        i, f, g, o = np.split(gates, 4, -1)
        cell = expit(f) * cell + expit(i) * np.tanh(g)
        hidden = expit(o) * np.tanh(cell)
        outputs.append(hidden)
    return np.stack(outputs, 1)


def deep_gru_loop(params, x):
    def network(gate, hidden, step):
        own = {name: np.split(value, 3, -1)[gate] for name, value in params.items()}
        kernel = np.concatenate([own["hidden_kernel"], own["input_kernel"]])
        y = np.concatenate([hidden, step], -1) @ kernel + own["bias"]
        for i in (1, 2, 3):
            y = y.clip(0) @ own[f"layer{i}_kernel"] + own[f"layer{i}_bias"]
        return y

    hidden, outputs = np.zeros((len(x), WIDTH)), []
    for step in x.swapaxes(0, 1):
        update, reset = expit(network(0, hidden, step)), expit(network(1, hidden, step))
        hidden = (1 - update) * hidden + update * np.tanh(network(2, reset * hidden, step))
        outputs.append(hidden)
    return np.stack(outputs, 1)


@pytest.mark.parametrize(
    ("layer", "loop", "features"),
    [(LSTM(WIDTH), lstm_loop, 6), (DeepGRU(WIDTH), deep_gru_loop, 3)],
    ids=["lstm", "deep-gru"],
)
def test_equals_a_numpy_loop(layer, loop, features):
    x = np.random.default_rng(0).normal(size=(2, 5, features)).astype(np.float32)
    variables = random_variables(layer, x)
    expected = loop(variables["params"], x.astype(float))
    np.testing.assert_allclose(quick_jit(layer.apply)(variables, x), expected, atol=1e-6)
