"""DenseNet-BC (Huang et al. 2017, doi:10.1109/CVPR.2017.243) for grey images.

It has torchvision's parameters and results. Many layers normalise the same feature map, so its
batch statistics are taken once and passed along with it.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.layers.norm import BatchNorm, Moments

Parts = tuple[jax.Array, ...]
"""The outputs of the layers so far, which a layer reads side by side as maps."""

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
        return ops.moments(x) if self.train else None

    @nn.nowrap
    def affine(self, name: str, maps: int, moments: Moments | None) -> Moments:
        return BatchNorm(axis_name=self.axis_name, name=name).affine(maps, moments)

    @nn.nowrap
    def composite(
        self, norm: str, conv: str, parts: Parts, moments: Moments | None, taps: int, features: int
    ) -> jax.Array:
        """The paper's H: batch normalisation, ReLU and a convolution."""
        maps = sum(part.shape[-1] for part in parts)
        kernel = self.kernel(conv, taps, taps, maps, features)
        return ops.activate_and_convolve(parts, *self.affine(norm, maps, moments), kernel)


class _DenseLayer(_Part):
    growth: int

    @nn.compact
    def __call__(self, parts: Parts, moments: Moments | None) -> jax.Array:
        x = self.composite("norm1", "conv1", parts, moments, 1, _BOTTLENECK * self.growth)
        return self.composite("norm2", "conv2", (x,), self.moments(x), 3, self.growth)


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
            parts = (*parts, new)
            moments = jax.tree.map(ops.append, moments, self.moments(new))
        return parts, moments


class _Transition(_Part):
    @nn.compact
    def __call__(self, parts: Parts, moments: Moments | None) -> jax.Array:
        maps = sum(part.shape[-1] for part in parts)
        x = self.composite("norm", "conv", parts, moments, 1, maps // 2)
        return ops.average_pool(ops.average_pool(x, 2, axis=1), 2, axis=2)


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
        kernel = self.kernel("conv0", 7, 7, 3, 2 * self.growth)
        x = ops.convolve_as_colour(
            images.astype(self.dtype), kernel, IMAGENET_MEAN, IMAGENET_DEVIATION, stride=2
        )
        x = ops.activate_and_pool(x, *self.affine("norm0", x.shape[-1], self.moments(x)))
        for number, layers in enumerate(self.blocks, 1):
            block = _DenseBlock(
                *shared, layers, self.growth, self.remat, name=f"denseblock{number}"
            )
            parts, moments = block(x)
            if number < len(self.blocks):
                x = _Transition(*shared, name=f"transition{number}")(parts, moments)
        x = jnp.concatenate(parts, -1)
        scale, shift = self.affine("norm5", x.shape[-1], moments)
        return nn.relu(x * scale + shift).astype(self.dtype).mean((1, 2))
