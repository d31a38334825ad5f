"""Batch normalisation as one multiply and add, with statistics over all devices."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.ops.arrays import Moments

# JAX's own derivative divides, which XLA makes a kernel of its own in every layer.
_rsqrt = jax.custom_jvp(lambda x: jax.lax.rsqrt(x))
_rsqrt.defjvps(lambda change, result, _: change * (-0.5 * result**3))


class BatchNorm(nn.Module):
    """Has the variables and results of `flax.linen.BatchNorm`, with a two-pass variance.

    Attributes:
        momentum: The weight of the old value in the running statistics.
        epsilon: Added to the variance.
        axis: The feature axis.
        axis_name: The mapped axis that the batch is split over.
    """

    momentum: float = 0.9
    epsilon: float = 1e-5
    axis: int = -1
    axis_name: str | None = None

    def __call__(
        self,
        x: jax.Array,
        *,
        train: bool,
        gain: jax.Array | float = 1.0,
        offset: jax.Array | float = 0.0,
        where: jax.Array | None = None,
    ) -> jax.Array:
        """Normalises `gain * x + offset`, both per feature, without forming it.

        The batch mean cancels `offset`, so in training its gradient is exactly zero, instead of
        rounding noise that Adam would scale up to full steps. `where` marks the elements that
        count in the statistics.
        """
        axis = self.axis % x.ndim
        others = tuple(i for i in range(x.ndim) if i != axis)
        moments = None
        if train and where is None:
            moments = ops.moments(jnp.moveaxis(x, axis, -1))
        elif train:
            wide = x.astype(jnp.float32)
            moments = wide.mean(others, where=where), wide.var(others, where=where)
        scale, shift = self.affine(x.shape[axis], moments, gain=gain, offset=offset)
        scale, shift = jnp.expand_dims(scale, others), jnp.expand_dims(shift, others)
        return (x * scale + shift).astype(x.dtype)

    def scale_and_shift(
        self, x: jax.Array, *, train: bool, offset: jax.Array | float = 0.0
    ) -> Moments:
        """The normalisation of `x + offset`, features last, for an operation to apply to `x`."""
        return self.affine(x.shape[-1], ops.moments(x) if train else None, offset=offset)

    def signs(self) -> jax.Array:
        """-1 for each feature whose order the normalisation reverses, and 1 for the others."""
        return jnp.where(self.get_variable("params", "scale", 1.0) < 0, -1.0, 1.0)

    @nn.compact
    def affine(
        self,
        features: int,
        moments: Moments | None,
        *,
        gain: jax.Array | float = 1.0,
        offset: jax.Array | float = 0.0,
    ) -> tuple[jax.Array, jax.Array]:
        """The normalisation of `gain * x + offset` as `scale * x + shift`.

        `moments` are the mean and variance of this device's `x` in training, and None otherwise.
        """
        weight = self.param("scale", nn.initializers.ones, (features,))
        bias = self.param("bias", nn.initializers.zeros, (features,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, (features,))
        running_var = self.variable("batch_stats", "var", jnp.ones, (features,))
        if moments is None:
            centre, var = running_mean.value - offset, running_var.value
            return _affine(weight, bias, centre, var, gain, self.epsilon)
        mean, var = moments
        if self.axis_name is not None and not self.is_initializing():
            local, mean = mean, jax.lax.pmean(mean, self.axis_name)
            var = jax.lax.pmean(var + jnp.square(local - mean), self.axis_name)
        mean, var = gain * mean, gain**2 * var
        if not self.is_initializing():
            old = running_mean.value, running_var.value
            new = _moved(old, jax.lax.stop_gradient((mean + offset, var)), 1 - self.momentum)
            running_mean.value, running_var.value = new
        return _affine(weight, bias, mean, var, gain, self.epsilon)


# Under `jit` these two are traced once for each width, and not for each of DenseNet's 121 layers.
@jax.jit
def _affine(weight: Any, bias: Any, centre: Any, var: Any, gain: Any, epsilon: Any) -> Moments:
    scale = weight * _rsqrt(var + epsilon)
    return scale * gain, bias - scale * centre


@jax.jit
def _moved(old: Moments, new: Moments, share: Any) -> Moments:
    return jax.tree.map(lambda old, new: old + share * (new - old), old, new)
