"""Convolutions of `[batch, *size, map]`, alone and joined with their neighbours.

A kernel is `[*tap, map in, map out]`. As in every framework, they are cross-correlations.
"""

from collections.abc import Callable, Sequence
from functools import partial

import einops
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.cpu import convolution, filters, rewrites
from jaxsz.ops.forms import pick
from jaxsz.ops.pooling import plain_max_pool


def plain_convolve(
    x: jax.Array, kernel: jax.Array, padding: str = "SAME", stride: int = 1
) -> jax.Array:
    axes, groups = "DHW"[5 - x.ndim :], x.shape[-1] // kernel.shape[-2]
    if groups > 1:
        # On a mesh, JAX 0.10 cannot map this gradient over kernels that share an input. A sum of
        # nothing, which XLA drops, maps the input too.
        x += jax.lax.stop_gradient(kernel)[:0].sum().astype(x.dtype)
    return jax.lax.conv_general_dilated(
        x,
        kernel.astype(x.dtype),
        (stride,) * len(axes),
        padding,
        dimension_numbers=(f"N{axes}C", f"{axes}IO", f"N{axes}C"),
        feature_group_count=groups,
    )


def convolve(x: jax.Array, kernel: jax.Array, padding: str = "SAME", stride: int = 1) -> jax.Array:
    """Convolves along one to three axes. A kernel with fewer input maps than `x` means groups.

    `padding` is "SAME", with the odd zero at the end, or "VALID", for none.
    """
    plain = partial(plain_convolve, padding=padding, stride=stride)
    *taps, maps, features = kernel.shape
    depthwise = x.ndim == 3 and maps == 1 and features == x.shape[-1] > 1
    if depthwise and (padding, stride) == ("SAME", 1):
        return pick(plain, x, kernel, cpu=rewrites.depthwise, kernel=filters.depthwise)
    if depthwise and (padding, stride) == ("VALID", taps[0]):
        return pick(plain, x, kernel, cpu=rewrites.weighted_neighbours)
    if depthwise:
        return plain(x, kernel)
    if (groups := x.shape[-1] // maps) > 1:
        plain = partial(_by_group, plain)
    if stride > 1:
        by_phase = partial(rewrites.by_phase, convolve, padding, stride)
        return pick(plain, x, kernel, cpu=partial(_by_group, by_phase) if groups > 1 else by_phase)
    zeros = {"SAME": None, "VALID": [(0, 0)] * len(taps)}[padding]
    in_cpp = partial(convolution.convolve, padding=zeros, groups=groups or 1)
    return pick(plain, x, kernel, kernel=in_cpp)


def _by_group(convolve: Callable[..., jax.Array], x: jax.Array, kernel: jax.Array) -> jax.Array:
    """For the gradient of a grouped convolution, XLA would gather a split batch."""
    groups = x.shape[-1] // kernel.shape[-2]
    return jnp.concatenate(
        list(map(convolve, *(jnp.split(a, groups, -1) for a in (x, kernel)))), -1
    )


def activate_and_convolve(
    parts: Sequence[jax.Array], scale: jax.Array, shift: jax.Array, kernel: jax.Array
) -> jax.Array:
    """Joins `parts` as maps, scales and shifts each map, applies ReLU, and convolves."""

    def plain(
        x: jax.Array, kernel: jax.Array, scale: jax.Array, shift: jax.Array, *more: jax.Array
    ) -> jax.Array:
        x = jnp.concatenate([x, *more], -1)
        return plain_convolve(jax.nn.relu(scale * x + shift).astype(x.dtype), kernel)

    return pick(plain, parts[0], kernel, scale, shift, *parts[1:], kernel=convolution.convolve)


def convolve_and_pool(
    x: jax.Array,
    kernel: jax.Array,
    bias: jax.Array,
    activation: Callable[[jax.Array], jax.Array],
    window: tuple[int, int],
) -> jax.Array:
    """A convolution that keeps the size, an activation that never falls, and a max pool.

    `window` is 1 or 2 for each of the last two axes before the maps. An odd size is rounded up.
    """
    whole = (*(1,) * (x.ndim - 4), *window)

    def pool(x: jax.Array) -> jax.Array:
        ends = [(0, -size % step) for size, step in zip(x.shape[1:-1], whole, strict=True)]
        return plain_max_pool(x, whole, whole, ends)

    def plain(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
        return pool(activation(plain_convolve(x, kernel) + bias))

    def pool_first(x: jax.Array, kernel: jax.Array, bias: jax.Array) -> jax.Array:
        pooled = pick(
            lambda x, kernel: pool(plain_convolve(x, kernel)),
            x,
            kernel,
            cpu=partial(rewrites.pool_volumes, plain_convolve, window) if x.ndim == 5 else None,
            kernel=partial(convolution.convolve, pool=window),
        )
        return activation(pooled + bias)

    return pick(plain, x, kernel, bias.astype(x.dtype), leaner=pool_first)


def unpool_and_convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """Repeats every pixel of an image 2 × 2 times, then convolves with 3 × 3 taps."""

    def plain(x: jax.Array, kernel: jax.Array) -> jax.Array:
        return plain_convolve(x.repeat(2, 1).repeat(2, 2), kernel)

    def spread(x: jax.Array, kernel: jax.Array) -> jax.Array:
        y = plain_convolve(jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)]), kernel, "VALID")
        return einops.rearrange(y, "n h w (i j m) -> n (h i) (w j) m", i=2, j=2)[:, 1:-1, 1:-1]

    def on_small_image(x: jax.Array, kernel: jax.Array) -> jax.Array:
        """Each 2 × 2 patch of the small image decides the 2 × 2 pixels around its centre."""
        shifted = [
            jnp.pad(kernel, [(i, 1 - i), (j, 1 - j), (0, 0), (0, 0)]) for i, j in np.ndindex(2, 2)
        ]
        merged = einops.reduce(shifted, "pixel (h 2) (w 2) m o -> h w m (pixel o)", "sum")
        in_cpp = partial(convolution.convolve, padding=[(1, 1), (1, 1)], spread=True)
        return pick(spread, x, merged, kernel=in_cpp)

    return pick(plain, x, kernel, leaner=on_small_image)


def convolve_as_colour(
    images: jax.Array, kernel: jax.Array, mean: np.ndarray, deviation: np.ndarray, stride: int
) -> jax.Array:
    """Repeats grey `[image, height, width]` as colours, standardises each, and convolves.

    Each side is padded with half of the kernel's odd length.
    """
    padding = [(0, 0), *((taps // 2,) * 2 for taps in kernel.shape[:2]), (0, 0)]

    def plain(images: jax.Array, kernel: jax.Array) -> jax.Array:
        colours = ((images[..., None] - mean) / deviation).astype(images.dtype)
        return plain_convolve(jnp.pad(colours, padding), kernel, "VALID", stride)

    def merged(images: jax.Array, kernel: jax.Array) -> jax.Array:
        # The mean's share is no plain bias, since the padding lacks it: it is a second map.
        x = jnp.stack([images, jnp.ones_like(images)], -1)
        shares = np.stack([np.ones_like(mean), -mean]) / deviation
        kernel = (kernel[:, :, None] * shares[..., None]).sum(3)
        return convolve(jnp.pad(x, padding), kernel, "VALID", stride)

    return pick(plain, images, kernel, leaner=merged)
