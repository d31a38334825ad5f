"""Convolutions along the time axis of `[batch, time, map]`."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz.layers.initializers import uniform_by_fan
from jaxsz.native import convolution, library


def convolve(x: jax.Array, kernel: jax.Array, padding: str = "SAME") -> jax.Array:
    """Cross-correlates with `[tap, map in, map out]`; fewer input maps than `x` has mean groups."""
    kernel = kernel.astype(x.dtype)
    groups = x.shape[-1] // kernel.shape[1]
    if groups > 1:  # XLA's CPU back end has no fast gradient for a grouped convolution.
        parts = zip(jnp.split(x, groups, -1), jnp.split(kernel, groups, -1), strict=True)
        return jnp.concatenate([convolve(*part, padding) for part in parts], -1)

    def plain(kernel: jax.Array, x: jax.Array) -> jax.Array:
        layout = "NWC", "WIO", "NWC"
        return jax.lax.conv_general_dilated(x, kernel, (1,), padding, None, None, layout)

    if not library.available(x):
        return plain(kernel, x)
    return convolution.convolve(
        plain, kernel, x, padding={"SAME": None, "VALID": [(0, 0)]}[padding]
    )


class Taps(nn.Module):
    """A convolution's `kernel` and `bias`, apart from their use, so that a model can fold them.

    Attributes:
        features: The output maps.
        taps: The kernel's length.
        use_bias: Whether there is a bias; without one, zeros stand in for it.
        kernel_init: By default PyTorch's, as for the bias.
    """

    features: int
    taps: int
    use_bias: bool = True
    kernel_init: nn.initializers.Initializer | None = None

    @nn.compact
    def __call__(self, inputs: int) -> tuple[jax.Array, jax.Array]:
        default = uniform_by_fan(self.taps * inputs)
        shape = (self.taps, inputs, self.features)
        kernel = self.param("kernel", self.kernel_init or default, shape)
        if not self.use_bias:
            return kernel, jnp.zeros(self.features)
        return kernel, self.param("bias", default, (self.features,))
