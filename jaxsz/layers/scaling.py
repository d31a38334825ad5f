"""Input scaling with statistics of the training patients."""

import flax.linen as nn
import jax
import jax.numpy as jnp

# A feature that was constant in training must not blow up when it varies later.
_MIN_DEVIATION = 1e-2


class Standardize(nn.Module):
    """Gives each feature mean 0 and deviation 1 on the windows that `init` saw.

    The statistics are the "scaling" collection and never change afterwards. All channels share
    them, so differences between channels remain. A missing channel counts for nothing and
    comes out as zeros.
    """

    @nn.compact
    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        """Scales `[..., feature]`. `mask` spans the first axes, such as `[batch, channel]`."""
        present = jnp.expand_dims(mask, range(mask.ndim, x.ndim))
        axes = tuple(range(x.ndim - 1))

        def average(values: jax.Array) -> jax.Array:
            return jnp.nan_to_num(values.mean(axes, where=present))

        x = x.astype(jnp.float32)
        mean = self.variable("scaling", "mean", average, x).value
        deviation = self.variable(
            "scaling",
            "deviation",
            lambda: jnp.maximum(jnp.sqrt(average((x - mean) ** 2)), _MIN_DEVIATION),
        ).value
        return jnp.where(present, (x - mean) / deviation, 0)
