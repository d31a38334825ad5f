"""Recurrences that start from zeros, from `[batch, step, feature]` to `[batch, step, width]`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import relu, sigmoid

from jaxsz.ops.cpu import recurrent
from jaxsz.ops.forms import pick


def lstm(
    x: jax.Array, input_kernel: jax.Array, hidden_kernel: jax.Array, bias: jax.Array
) -> jax.Array:
    """The hidden states of an LSTM, whose gates are input, forget, candidate and output."""
    kernel = recurrent.lstm if x.shape[-1] <= len(hidden_kernel) else None
    return pick(_lstm, x, input_kernel, hidden_kernel, bias, kernel=kernel)


def _lstm(
    x: jax.Array, input_kernel: jax.Array, hidden_kernel: jax.Array, bias: jax.Array
) -> jax.Array:
    def step(state: Any, inputs: jax.Array) -> Any:
        hidden, cell = state
        i, f, g, o = jnp.split(inputs + hidden @ hidden_kernel, 4, -1)
        cell = sigmoid(f) * cell + sigmoid(i) * jnp.tanh(g)
        hidden = sigmoid(o) * jnp.tanh(cell)
        return (hidden, cell), hidden

    inputs = x.swapaxes(0, 1) @ input_kernel + bias
    zeros = jnp.zeros_like(inputs[0, :, : len(hidden_kernel)])
    return jax.lax.scan(step, (zeros, zeros), inputs)[1].swapaxes(0, 1)


def deep_gru(projected: jax.Array, kernels: jax.Array) -> jax.Array:
    """The hidden states of a GRU whose update gate, reset gate and candidate are networks.

    Args:
        projected: The input's share of each network's first layer, `[batch, step, 3 * width]`.
        kernels: `[network, layer, width + 1, width]`, each with its bias as the last row.
    """
    return pick(_deep_gru, projected, kernels, kernel=recurrent.gru)


def _deep_gru(projected: jax.Array, kernels: jax.Array) -> jax.Array:
    networks = [[(layer[:-1], layer[-1]) for layer in gate] for gate in kernels]

    def network(gate: int, hidden: jax.Array, inputs: list[jax.Array]) -> jax.Array:
        (kernel, bias), *deeper = networks[gate]
        y = inputs[gate] + hidden @ kernel + bias
        for kernel, bias in deeper:
            y = relu(y) @ kernel + bias
        return y

    def step(hidden: jax.Array, inputs: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        update, reset = (sigmoid(network(gate, hidden, inputs)) for gate in (0, 1))
        hidden += update * (jnp.tanh(network(2, reset * hidden, inputs)) - hidden)
        return hidden, hidden

    inputs = jnp.split(projected.swapaxes(0, 1), 3, -1)
    return jax.lax.scan(step, jnp.zeros_like(inputs[0][0]), inputs)[1].swapaxes(0, 1)
