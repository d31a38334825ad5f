"""Dropout's mask."""

from functools import partial

import jax

from jaxsz.ops.cpu.randomness import hashed_mask


def keep_mask(key: jax.Array, rows: jax.Array, places: jax.Array, rate: float) -> jax.Array:
    """Bool `[row, *places.shape]`, false at `rate`. A row's mask depends on its number alone.

    `places` numbers the elements of a row. A CPU draws other masks than an accelerator does, so
    this is no form that `pick` could choose, and `JAXSZ_PLAIN` leaves the masks as they are.
    """

    def plain(key: jax.Array, rows: jax.Array, places: jax.Array) -> jax.Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, rows)
        return jax.vmap(lambda key: jax.random.bernoulli(key, 1 - rate, places.shape))(keys)

    on_cpu = partial(hashed_mask, rate)
    return jax.lax.platform_dependent(key, rows, places, cpu=on_cpu, default=plain)
