import jax
import jax.numpy as jnp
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
    [(LSTM(WIDTH), lstm_loop, 3), (LSTM(WIDTH), lstm_loop, 6), (DeepGRU(WIDTH), deep_gru_loop, 3)],
    ids=["lstm-narrow-input", "lstm-wide-input", "deep-gru"],
)
def test_values_and_gradients_equal_a_numpy_loop(both_forms, layer, loop, features):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 5, features)).astype(np.float32)
    inputs = {"x": x, **random_variables(layer, x)["params"]}

    def loss(inputs):
        params = {name: value for name, value in inputs.items() if name != "x"}
        out = layer.apply({"params": params}, inputs["x"])
        return jnp.sin(out).sum(), out

    def exact(name, change):
        wide = {key: value.astype(float) for key, value in inputs.items()}
        wide[name] += change
        x = wide.pop("x")
        return loop(wide, x)

    gradients, out = quick_jit(jax.grad(loss, has_aux=True))(inputs)
    np.testing.assert_allclose(out, exact("x", 0), atol=1e-6)
    for name, gradient in gradients.items():
        direction = rng.normal(size=gradient.shape)
        up, down = (np.sin(exact(name, step * direction)).sum() for step in (1e-6, -1e-6))
        slope = (np.asarray(gradient) * direction).sum()
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-3, abs=1e-6), name
