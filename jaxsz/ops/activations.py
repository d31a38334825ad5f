"""Functions of single values."""

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu import activations
from jaxsz.ops.forms import pick


def elu(x: jax.Array) -> jax.Array:
    return pick(jax.nn.elu, x, cpu=activations.elu)


def sigmoid(x: jax.Array) -> jax.Array:
    return pick(jax.nn.sigmoid, x, cpu=activations.sigmoid)


def softplus(x: jax.Array) -> jax.Array:
    return pick(jax.nn.softplus, x, cpu=activations.softplus)


def arcsinh(x: jax.Array) -> jax.Array:
    return pick(jnp.arcsinh, x, cpu=activations.arcsinh)
