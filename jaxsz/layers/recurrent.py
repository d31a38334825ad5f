"""Recurrent layers as scans. Both map `[batch, step, feature]` to `[batch, step, width]`."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz.layers.activations import sigmoid
from jaxsz.layers.initializers import glorot, uniform_by_fan
from jaxsz.native import library
from jaxsz.native.recurrent import gru, lstm


class LSTM(nn.Module):
    """A long short-term memory that starts from zeros.

    Its parameters are `input_kernel` `[feature, 4 * width]`, `hidden_kernel` `[width, 4 * width]`
    and `bias`, with the gates in PyTorch's order: input, forget, candidate, output.
    """

    width: int
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        init, gates = uniform_by_fan(self.width), 4 * self.width
        weights = (
            self.param("input_kernel", init, (x.shape[-1], gates)),
            self.param("hidden_kernel", init, (self.width, gates)),
            self.param("bias", init, (gates,)),
        )
        x, input_kernel, hidden_kernel, bias = (a.astype(self.dtype) for a in (x, *weights))
        if x.shape[-1] > self.width or not library.available(x):
            return _scan_lstm(x, input_kernel, hidden_kernel, bias)

        def portable(x: jax.Array, kernel: jax.Array) -> jax.Array:
            return _scan_lstm(x, kernel[: x.shape[-1]], kernel[x.shape[-1] : -1], kernel[-1])

        return lstm(portable, x, jnp.vstack([input_kernel, hidden_kernel, bias]))


def _scan_lstm(
    x: jax.Array, input_kernel: jax.Array, hidden_kernel: jax.Array, bias: jax.Array
) -> jax.Array:
    width = len(hidden_kernel)
    x = x.swapaxes(0, 1)
    # Projected for all steps at once, a narrow input would grow into the largest array of
    # the layer. It joins the state in each step's product instead.
    narrow = x.shape[-1] <= width
    kernel = jnp.concatenate([input_kernel, hidden_kernel]) if narrow else hidden_kernel

    def step(state: Any, inputs: jax.Array) -> Any:
        hidden, cell = state
        if narrow:
            hidden, inputs = jnp.concatenate([inputs, hidden], -1), bias
        i, f, g, o = jnp.split(hidden @ kernel + inputs, 4, -1)
        cell = sigmoid(f) * cell + sigmoid(i) * jnp.tanh(g)
        hidden = sigmoid(o) * jnp.tanh(cell)
        return (hidden, cell), hidden

    zeros = jnp.zeros((x.shape[1], width), x.dtype)
    # Computing the gates again is faster than keeping them for the backward pass.
    step_again = jax.checkpoint(step, prevent_cse=False)
    inputs = x if narrow else x @ input_kernel + bias
    return jax.lax.scan(step_again, (zeros, zeros), inputs)[1].swapaxes(0, 1)


class DeepGRU(nn.Module):
    """A GRU whose gates are dense networks with ReLU between their layers (Cao et al. 2021).

        u = sigmoid(Fu([h, x]))    r = sigmoid(Fr([h, x]))
        h' = (1 - u) * h + u * tanh(Fo([r * h, x]))

    Every parameter holds the columns of Fu, Fr and Fo side by side.
    """

    width: int
    gate_layers: int = 4
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def param(name: str, init: nn.initializers.Initializer, *shape: int) -> jax.Array:
            return self.param(name, init, (*shape, 3 * self.width)).astype(self.dtype)

        zeros, first = nn.initializers.zeros, glorot(x.shape[-1] + self.width, self.width)
        input_kernel = param("input_kernel", first, x.shape[-1])
        hidden_kernel = param("hidden_kernel", first, self.width)
        he = nn.initializers.he_uniform()
        deeper = [
            jnp.vstack([param(f"layer{i}_kernel", he, self.width), param(f"layer{i}_bias", zeros)])
            for i in range(1, self.gate_layers)
        ]
        layers = jnp.stack([jnp.vstack([hidden_kernel, param("bias", zeros)]), *deeper])
        kernels = jnp.stack(jnp.split(layers, 3, -1))
        projected = x.reshape(-1, x.shape[-1]).astype(self.dtype) @ input_kernel
        projected = projected.reshape(*x.shape[:2], 3 * self.width)
        if library.available(projected):
            return gru(_scan_gru, projected, kernels)
        return _scan_gru(projected, kernels)


def _scan_gru(projected: jax.Array, kernels: jax.Array) -> jax.Array:
    """`kernels` is `[gate, layer, width + 1, width]`, each with its bias as the last row."""
    networks = [[(layer[:-1], layer[-1]) for layer in gate] for gate in kernels]

    def network(gate: int, hidden: jax.Array, inputs: list[jax.Array]) -> jax.Array:
        (kernel, bias), *deeper = networks[gate]
        y = inputs[gate] + hidden @ kernel + bias
        for kernel, bias in deeper:
            y = nn.relu(y) @ kernel + bias
        return y

    def step(hidden: jax.Array, inputs: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        update, reset = (sigmoid(network(gate, hidden, inputs)) for gate in (0, 1))
        hidden += update * (jnp.tanh(network(2, reset * hidden, inputs)) - hidden)
        return hidden, hidden

    inputs = jnp.split(projected.swapaxes(0, 1), 3, -1)
    return jax.lax.scan(step, jnp.zeros_like(inputs[0][0]), inputs)[1].swapaxes(0, 1)
