"""Adadelta, as Optax has it, in fewer passes over large arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxsz.layers.fusion import materialize

_EPSILON = 1e-6
_LARGE = 2**18


def scale_by_adadelta(rho: jax.Array | float) -> optax.GradientTransformation:
    """Left alone, XLA's CPU back end stores each root apart, and copies both means to keep them."""

    def once(x: jax.Array) -> jax.Array:
        return materialize(x) if x.size >= _LARGE else x

    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        gradients = jax.tree.map(once, gradients)
        e_g = optax.tree.update_moment(gradients, state.e_g, rho, 2)
        updates = jax.tree.map(
            lambda g, of_g, of_x: once(g * jnp.sqrt((of_x + _EPSILON) / (of_g + _EPSILON))),
            gradients,
            e_g,
            state.e_x,
        )
        e_x = optax.tree.update_moment(updates, state.e_x, rho, 2)
        return updates, state._replace(e_g=e_g, e_x=e_x)

    return optax.GradientTransformation(optax.scale_by_adadelta().init, update)
