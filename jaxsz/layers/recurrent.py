"""Recurrent layers. Both map `[batch, step, feature]` to `[batch, step, width]`."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.initializers import glorot, uniform_by_fan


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
        return ops.lstm(*(each.astype(self.dtype) for each in (x, *weights)))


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
        return ops.deep_gru(projected.reshape(*x.shape[:2], 3 * self.width), kernels)
