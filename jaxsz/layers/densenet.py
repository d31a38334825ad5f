"""DenseNet-BC (Huang et al. 2017, doi:10.1109/CVPR.2017.243) for grey images.

It has torchvision's parameters and results, in an order that does less work: each feature map's
batch statistics are taken once, not again by every later layer; transitions pool before they
convolve; and the stem merges its three colour kernels into one.
"""

from typing import Any

import einops
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.layers.images import convolve_valid
from jaxsz.layers.norm import BatchNorm, Moments
from jaxsz.layers.pooling import average_pool
from jaxsz.layers.preactivation import (
    Parts,
    activate_and_convolve,
    joined,
    map_moments,
    overlapping_max_pool,
)

IMAGENET_MEAN = np.array([0.485, 0.456, 0.406], np.float32)
IMAGENET_DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)
_BOTTLENECK = 4


class _Kernel(nn.Module):
    @nn.compact
    def __call__(self, shape: tuple[int, ...]) -> jax.Array:
        return self.param("kernel", nn.initializers.he_normal(), shape)


class _Part(nn.Module):
    train: bool
    dtype: Any
    axis_name: str | None

    @nn.nowrap
    def kernel(self, name: str, *shape: int) -> jax.Array:
        return _Kernel(name=name)(shape).astype(self.dtype)

    @nn.nowrap
    def moments(self, x: jax.Array) -> Moments | None:
        return map_moments(x) if self.train else None

    @nn.nowrap
    def affine(self, name: str, maps: int, moments: Moments | None) -> Moments:
        return BatchNorm(axis_name=self.axis_name, name=name).affine(maps, moments)

    @nn.nowrap
    def activate(self, name: str, x: jax.Array, moments: Moments | None) -> jax.Array:
        scale, shift = self.affine(name, x.shape[-1], moments)
        return nn.relu(x * scale + shift).astype(self.dtype)


class _DenseLayer(_Part):
    growth: int

    @nn.compact
    def __call__(self, parts: Parts, moments: Moments | None) -> jax.Array:
        maps, width = sum(part.shape[-1] for part in parts), _BOTTLENECK * self.growth
        kernel = self.kernel("conv1", 1, 1, maps, width)
        x = activate_and_convolve(parts, *self.affine("norm1", maps, moments), kernel)
        kernel = self.kernel("conv2", 3, 3, width, self.growth)
        return activate_and_convolve((x,), *self.affine("norm2", width, self.moments(x)), kernel)


class _DenseBlock(_Part):
    layers: int
    growth: int
    remat: bool

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[Parts, Moments | None]:
        parts: Parts = (x,)
        moments = self.moments(x)
        layer = nn.remat(_DenseLayer) if self.remat else _DenseLayer
        for number in range(1, self.layers + 1):
            new = layer(
                self.train, self.dtype, self.axis_name, self.growth, name=f"denselayer{number}"
            )(parts, moments)
            parts = joined(parts, new)
            moments = jax.tree.map(jnp.append, moments, self.moments(new))
        return parts, moments


class _Transition(_Part):
    @nn.compact
    def __call__(self, parts: Parts, moments: Moments | None) -> jax.Array:
        def pool(x: jax.Array) -> jax.Array:
            return average_pool(average_pool(x, 2, axis=1), 2, axis=2)

        maps = sum(part.shape[-1] for part in parts)
        kernel = self.kernel("conv", 1, 1, maps, maps // 2)
        if len(parts) > 1:  # Joining them would cost more than pooling first saves.
            return pool(activate_and_convolve(parts, *self.affine("norm", maps, moments), kernel))
        return pool(self.activate("norm", parts[0], moments)) @ kernel[0, 0]


class DenseNet(_Part):
    """Maps grey images `[image, height, width]` in [0, 1] to features. Defaults: DenseNet-121.

    Attributes:
        blocks: Dense layers in each block.
        growth: Maps that each layer adds. The stem has twice as many.
        remat: Whether each dense layer is recomputed in the backward pass.
    """

    train: bool = False
    dtype: Any = jnp.float32
    axis_name: str | None = None
    blocks: tuple[int, ...] = (6, 12, 24, 16)
    growth: int = 32
    remat: bool = False

    @nn.compact
    def __call__(self, images: jax.Array) -> jax.Array:
        smallest = 2 ** (len(self.blocks) + 1)
        if not self.blocks or min(images.shape[1:]) < smallest:
            raise ValueError(
                f"a DenseNet with blocks {self.blocks} needs at least one block and images of at "
                f"least {smallest} pixels a side, not {images.shape[1:]}"
            )
        shared = self.train, self.dtype, self.axis_name
        x = _stem(images.astype(self.dtype), self.kernel("conv0", 7, 7, 3, 2 * self.growth))
        scale, shift = self.affine("norm0", x.shape[-1], self.moments(x))
        sign = jnp.where(scale < 0, -1, 1).astype(self.dtype)  # Only it cannot wait for the pool.
        x = nn.relu(overlapping_max_pool(sign * x) * (sign * scale) + shift).astype(self.dtype)
        for number, layers in enumerate(self.blocks, 1):
            block = _DenseBlock(
                *shared, layers, self.growth, self.remat, name=f"denseblock{number}"
            )
            parts, moments = block(x)
            if number < len(self.blocks):
                x = _Transition(*shared, name=f"transition{number}")(parts, moments)
        return self.activate("norm5", jnp.concatenate(parts, -1), moments).mean((1, 2))


def _stem(images: jax.Array, kernel: jax.Array) -> jax.Array:
    """The 7 × 7 convolution of the image, repeated as RGB and normalised as ImageNet's are."""
    # The mean's share is not a plain bias, since the padding does not have it: it is a second map.
    x = jnp.stack([images, jnp.ones_like(images)], -1)
    x = jnp.pad(x, [(0, 0), *((3, 3 + size % 2) for size in images.shape[1:]), (0, 0)])
    colours = np.stack([np.ones(3, np.float32), -IMAGENET_MEAN]) / IMAGENET_DEVIATION
    merged = (kernel[:, :, None] * colours[..., None]).sum(3).astype(kernel.dtype)
    merged = jnp.pad(merged, [(0, 1), (0, 1), (0, 0), (0, 0)])
    # With each 2 × 2 pixels as maps the stride is 1, which has a far faster gradient.
    return convolve_valid(
        einops.rearrange(x, "n (h i) (w j) m -> n h w (i j m)", i=2, j=2),
        einops.rearrange(merged, "(h i) (w j) m o -> h w (i j m) o", i=2, j=2),
    )
