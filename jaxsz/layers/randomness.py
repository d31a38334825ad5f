"""Random draws that do not depend on how the batch is split over devices."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops


def row_keys(key: jax.Array, n_rows: int, axis_name: str | None) -> jax.Array:
    """One key for each local row, made from the row's place in the global batch."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, _global_rows(n_rows, axis_name))


class Dropout(nn.Module):
    """Dropout with the same mask under `jit` and `pmap`. The axis `batch_axis` is batch-major."""

    rate: float
    axis_name: str | None = None
    batch_axis: int = 0

    @nn.compact
    def __call__(self, x: jax.Array, *, train: bool, places: jax.Array | None = None) -> jax.Array:
        """`places` gives each element of a row a number of its own; by default they count up."""
        if not train or self.rate == 0:
            return x
        n_rows, *shape = jnp.moveaxis(x, self.batch_axis, 0).shape
        places = jnp.arange(math.prod(shape)).reshape(shape) if places is None else places
        rows = _global_rows(n_rows, self.axis_name)
        kept = ops.keep_mask(self.make_rng("dropout"), rows, places, self.rate)
        return jnp.where(jnp.moveaxis(kept, 0, self.batch_axis), x / (1 - self.rate), 0)


def _global_rows(n_rows: int, axis_name: str | None) -> jax.Array:
    first = 0 if axis_name is None else jax.lax.axis_index(axis_name) * n_rows
    return first + jnp.arange(n_rows)
