"""3 × 3 and 3 × 3 × 3 convolutions of `[batch, *size, map]`, joined with pooling or its reverse.

Each has a plain form, and one for CPUs with the same parameters and results.
"""

import math
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.layers import maxima, winograd
from jaxsz.layers.chunks import in_chunks
from jaxsz.layers.fusion import materialize
from jaxsz.layers.patches import pool_patches, window_kernel
from jaxsz.layers.strips import convolve_side_by_side
from jaxsz.native import convolution, library

# With fewer pairs of maps than this, minimal filtering's copies cost more than it saves.
_WIDE = 1024
_FEW_MAPS = 4


class PoolingConv(nn.Module):
    """A convolution that keeps the size, then a max pool that rounds an odd size up.

    Attributes:
        features: The output maps.
        window: The pool over the last two axes before the maps, 1 or 2 for each.
    """

    features: int
    window: tuple[int, int] = (2, 2)
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return _run(self, x, partial(_pool_on_cpu, self.window), partial(plain_pool, self.window))


class UnpoolingConv(nn.Module):
    """Repeats every pixel of an image 2 × 2 times, then convolves and keeps that size."""

    features: int
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return _run(self, x, _unpool_on_cpu, plain_unpool)


def convolve(x: jax.Array, kernel: jax.Array, padding: str = "SAME") -> jax.Array:
    """Cross-correlates with `[*tap, map in, map out]`."""
    axes = "DHW"[-(x.ndim - 2) :]
    layout = f"N{axes}C", f"{axes}IO", f"N{axes}C"
    return jax.lax.conv_general_dilated(x, kernel, (1,) * len(axes), padding, None, None, layout)


def convolve_same(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """`convolve` for images and 3 × 3 taps, in the form that suits the platform."""

    def on_strip(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return convolve_side_by_side(x, kernel)[:, :, : x.shape[2]].swapaxes(0, 1)

    return _by_platform(x, kernel, on_strip, convolve)


def convolve_valid(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """`convolve` for images, without padding."""

    def plain(kernel: jax.Array, x: jax.Array) -> jax.Array:
        return convolve(x, kernel, "VALID")

    if library.available(x):
        return convolution.convolve(plain, kernel, x, padding=[(0, 0), (0, 0)])
    return plain(kernel, x)


def plain_pool(window: tuple[int, int], x: jax.Array, kernel: jax.Array) -> jax.Array:
    whole = (*(1,) * (x.ndim - 4), *window)
    return nn.max_pool(convolve(x, kernel), whole, whole, "SAME")


def plain_unpool(x: jax.Array, kernel: jax.Array) -> jax.Array:
    return convolve(x.repeat(2, 1).repeat(2, 2), kernel)


def _run(layer: PoolingConv | UnpoolingConv, x: jax.Array, cpu: Any, plain: Any) -> jax.Array:
    shape = (*(3,) * (x.ndim - 2), x.shape[-1], layer.features)
    kernel = layer.param("kernel", nn.initializers.lecun_normal(), shape).astype(layer.dtype)
    bias = layer.param("bias", nn.initializers.zeros, (layer.features,)).astype(layer.dtype)
    return _by_platform(x.astype(layer.dtype), kernel, cpu, plain) + bias


def _by_platform(x: jax.Array, kernel: jax.Array, cpu: Any, plain: Any) -> jax.Array:
    def widened(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return cpu(x.astype(jnp.float32), kernel.astype(jnp.float32)).astype(x.dtype)

    return jax.lax.platform_dependent(x, kernel, cpu=widened, default=plain)


def _pool_on_cpu(window: tuple[int, int], x: jax.Array, kernel: jax.Array) -> jax.Array:
    if library.available(x):
        return convolution.convolve(partial(_pool, window), kernel, x, pool=window)
    return _pool(window, kernel, x)


def _unpool_on_cpu(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Each 2 × 2 patch of the small image decides the 2 × 2 pixels around its centre."""
    maps, features = kernel.shape[-2:]
    spread = window_kernel(kernel).reshape(2, 2, 2, 2, maps, 4 * features).sum((1, 3))
    if library.available(x):
        return convolution.convolve(_unpool, spread, x, padding=[(1, 1), (1, 1)], spread=True)
    return _unpool(spread, x)


def _pool(window: tuple[int, int], kernel: jax.Array, x: jax.Array) -> jax.Array:
    maps, features = kernel.shape[-2:]
    values = math.prod(x.shape[1:-1]) * max(maps, features)
    if x.ndim == 5 and maps * features >= _WIDE:
        kernel = winograd.transform_kernel(kernel, x.shape[1:-1])
        return _in_lean_chunks(partial(_pool_transformed, window, kernel), x, 4 * values)

    if x.ndim == 5:  # The neighbours in depth become maps.
        kernel = jnp.concatenate(list(kernel), axis=2)
    few_maps = window == (2, 2) and kernel.shape[2] <= _FEW_MAPS
    pool_images = pool_patches if few_maps else partial(_pool_strip, window)

    def pool(x: jax.Array) -> jax.Array:
        y = pool_images(kernel, _with_neighbours(x) if x.ndim == 5 else x)
        return y.reshape(*x.shape[:-3], *y.shape[1:])

    return _in_lean_chunks(pool, x, values)


def _in_lean_chunks(function: Any, x: jax.Array, values_per_row: int) -> jax.Array:
    """For the gradient it keeps `x` and the places of maxima, not the larger copies of `x`."""
    policy = jax.checkpoint_policies.save_only_these_names(maxima.PLACES)
    return in_chunks(jax.checkpoint(function, prevent_cse=False, policy=policy), x, values_per_row)


def _with_neighbours(volumes: jax.Array) -> jax.Array:
    x = jnp.pad(volumes, [(0, 0), (1, 1), (0, 0), (0, 0), (0, 0)])
    x = jnp.concatenate([x[:, :-2], x[:, 1:-1], x[:, 2:]], axis=-1)
    return x.reshape(-1, *x.shape[2:])


def _pool_transformed(window: tuple[int, int], kernel: jax.Array, x: jax.Array) -> jax.Array:
    y = winograd.convolve_transformed(materialize(jnp.moveaxis(x, 0, -2)), kernel)
    pooled = _max_pool(y.reshape(*y.shape[:3], -1), window)
    return jnp.moveaxis(pooled.reshape(*pooled.shape[:3], *y.shape[3:]), -2, 0)


def _pool_strip(window: tuple[int, int], kernel: jax.Array, x: jax.Array) -> jax.Array:
    (n, height, width, _), (down, across) = x.shape, window
    y = convolve_side_by_side(x, kernel, across)
    if width % across:
        y = jnp.where(np.arange(y.shape[2])[:, None] < width, y, -jnp.inf)
    y = jnp.pad(y, [(0, -height % down), (0, 0), (0, 0), (0, 0)], constant_values=-jnp.inf)
    y = y.reshape(len(y) // down, down, n, y.shape[2] // across, across, y.shape[3])
    return maxima.largest(y, (1, 4))[:, :, : -(-width // across)].swapaxes(0, 1)


def _unpool(spread: jax.Array, x: jax.Array) -> jax.Array:
    (_, height, width, _), features = x.shape, spread.shape[-1] // 4

    def unpool(x: jax.Array) -> jax.Array:
        y = convolve_side_by_side(jnp.pad(x, [(0, 0), (0, 1), (0, 0), (0, 0)]), spread)
        y = materialize(y.reshape(*y.shape[:3], 2, 2 * features).transpose(1, 0, 3, 2, 4))
        y = y.reshape(-1, 2 * height + 2, 2 * y.shape[3], features)
        return y[:, 1:-1, 1 : 2 * width + 1]

    return _in_lean_chunks(unpool, x, height * width * max(spread.shape[2:]))


def _max_pool(y: jax.Array, window: tuple[int, int]) -> jax.Array:
    (n, height, width, maps), (down, across) = y.shape, window
    padding = [(0, 0), (0, -height % down), (0, -width % across), (0, 0)]
    y = jnp.pad(y, padding, constant_values=-jnp.inf)
    return maxima.largest(y.reshape(n, -1, down, y.shape[2] // across, across, maps), (2, 4))
