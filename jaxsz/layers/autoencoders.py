"""Autoencoders of images `[image, height, width, map]`, whose decoders end in logits."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.convolution import PoolingConv, UnpoolingConv
from jaxsz.layers.randomness import Dropout


class DenoisingAutoencoder(nn.Module):
    """Dense layers, decoded by their own transposes (Vincent et al. 2010, JMLR 11).

    Attributes:
        widths: Units of each layer; the last is the code.
        corruption: The share of inputs that training sets to zero.
    """

    widths: tuple[int, ...]
    corruption: float
    dtype: Any = jnp.float32
    axis_name: str | None = None

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> tuple[jax.Array, jax.Array]:
        """Returns the codes, and the logits of the reconstruction."""
        x = images.reshape(images.shape[0], -1).astype(self.dtype)
        x = Dropout(self.corruption, self.axis_name)(x, train=train)
        kernels = []
        for index, width in enumerate(self.widths):
            shape = x.shape[1], width
            kernel = self.param(f"kernel{index}", nn.initializers.glorot_uniform(), shape)
            kernels.append(kernel.astype(self.dtype))
            x = nn.relu(_norm(self, f"norm{index}", train)(x @ kernels[-1]))
        code = x
        for index, kernel in reversed(list(enumerate(kernels))):
            bias = self.param(f"decoder_bias{index}", nn.initializers.zeros, (len(kernel),))
            x = ops.dense(x, kernel.T, bias.astype(self.dtype))
            x = nn.relu(x) if index else x
        return code, x.reshape(images.shape)


class ConvAutoencoder(nn.Module):
    """Convolutions with 2 × 2 pooling, a dense layer to the code, and their mirror image.

    Attributes:
        filters: Maps of each encoder block.
        code: The code's length.
    """

    filters: tuple[int, ...]
    code: int
    dtype: Any = jnp.float32
    axis_name: str | None = None

    @nn.compact
    def __call__(self, images: jax.Array, train: bool) -> tuple[jax.Array, jax.Array]:
        """Returns the codes, and the logits of the reconstruction."""
        x, inputs = images, []
        for index, filters in enumerate(self.filters):
            inputs.append(x.shape[1:])
            x = PoolingConv(filters, nn.relu, (2, 2), self.dtype, name=f"conv{index}")(x)
        smallest = x.shape[1:]
        x = x.reshape(x.shape[0], -1)
        x = nn.Dense(self.code, use_bias=False, dtype=self.dtype, name="to_code")(x)
        code = nn.relu(_norm(self, "norm", train)(x))
        x = nn.Dense(math.prod(smallest), dtype=self.dtype, name="from_code")(code)
        x = x.reshape(-1, *smallest)
        for index, (height, width, maps) in reversed(list(enumerate(inputs))):
            x = UnpoolingConv(maps, self.dtype, name=f"deconv{index}")(nn.relu(x))
            x = x[:, :height, :width]  # Pooling rounds an odd size up.
        return code, x


def _norm(owner: DenoisingAutoencoder | ConvAutoencoder, name: str, train: bool) -> nn.Module:
    return nn.BatchNorm(
        not train, momentum=0.9, dtype=owner.dtype, axis_name=owner.axis_name, name=name
    )
