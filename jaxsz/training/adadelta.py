"""Adadelta, with the state that Optax gives it."""

from functools import partial
from typing import Any

import jax
import optax

from jaxsz import ops


def scale_by_adadelta(rho: jax.Array | float) -> optax.GradientTransformation:
    def update(gradients: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        triples = jax.tree.map(partial(ops.adadelta, rho=rho), gradients, state.e_g, state.e_x)
        updates, e_g, e_x = jax.tree.transpose(jax.tree.structure(gradients), None, triples)
        return updates, state._replace(e_g=e_g, e_x=e_x)

    return optax.GradientTransformation(optax.scale_by_adadelta().init, update)
