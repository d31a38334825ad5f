"""Random masks by a hash of key and place, which fuses with its neighbours.

On a CPU, JAX's own generator is a loop that passes over the whole mask five times.
"""

import jax
import jax.numpy as jnp
import numpy as np


def hashed_mask(rate: float, key: jax.Array, rows: jax.Array, places: jax.Array) -> jax.Array:
    seeds = jax.random.key_data(key)
    rows = jnp.expand_dims(rows.astype(jnp.uint32), range(1, 1 + places.ndim))
    bits = _mix(_mix(_mix(rows) + seeds[0]) + _mix(places.astype(jnp.uint32) + seeds[-1]))
    return bits >> 8 >= round(rate * 2**24)


def _mix(bits: jax.Array) -> jax.Array:
    """MurmurHash3's last step: every bit of the result depends on every bit of `bits`."""
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    return bits ^ bits >> 16
