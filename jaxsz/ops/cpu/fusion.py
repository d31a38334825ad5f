"""Control over what XLA's CPU back end fuses."""

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu.calls import Arrays
from jaxsz.ops.cpu.derivatives import linear


def materialize(x: jax.Array) -> jax.Array:
    """The identity. `x` and its gradient are computed once and written to memory.

    Left alone, XLA repeats a transpose or a pad inside every consumer, where a reshape turns it
    into a scalar loop. It drops an `optimization_barrier` before it fuses, but it cannot fuse
    across a loop whose condition the barrier has hidden. A branch would do too, but copies `x`.
    """
    return linear(_through_loop, _through_loop, x)[0]


def _through_loop(x: jax.Array) -> Arrays:
    never = jax.lax.optimization_barrier(False)
    return [jax.lax.while_loop(lambda _: never, jnp.negative, x)]
