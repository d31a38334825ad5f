"""DenseNet's operations on large maps, with gradients that keep and copy as little as they can."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.layers.fusion import materialize
from jaxsz.layers.images import convolve_same
from jaxsz.layers.norm import Moments
from jaxsz.native import convolution, library

Parts = tuple[jax.Array, ...]


@jax.custom_vjp
def map_moments(x: jax.Array) -> Moments:
    """The float32 mean and variance of each map of `[..., map]`."""
    x = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
    mean = x.mean(0)
    return mean, jnp.square(x - mean).mean(0)


def _moments_forward(x: jax.Array) -> tuple[Moments, Any]:
    moments = map_moments(x)
    return moments, (x, moments[0])


def _moments_backward(kept: Any, g: Moments) -> tuple[jax.Array]:
    x, mean = kept
    count = x.size // x.shape[-1]
    slope = 2 * g[1] / count
    return ((slope * x + (g[0] / count - slope * mean)).astype(x.dtype),)


map_moments.defvjp(_moments_forward, _moments_backward)


def joined(parts: Parts, new: jax.Array) -> Parts:
    """Appends maps. The CPU kernel reads parts where they lie, so there nothing is copied."""
    return (*parts, new) if library.available(new) else (jnp.concatenate([*parts, new], -1),)


def activate_and_convolve(
    parts: Parts, scale: jax.Array, shift: jax.Array, kernel: jax.Array
) -> jax.Array:
    """The convolution of `relu(scale * x + shift)`, where `x` has the maps of all `parts`."""

    def portable(kernel: jax.Array, scale: jax.Array, shift: jax.Array, *parts: jax.Array) -> Any:
        return _activate_and_convolve(jnp.concatenate(parts, -1), scale, shift, kernel)

    if library.available(kernel):
        return convolution.convolve(portable, kernel, *parts, affine=(scale, shift))
    return portable(kernel, scale, shift, *parts)


@jax.custom_vjp
def _activate_and_convolve(
    x: jax.Array, scale: jax.Array, shift: jax.Array, kernel: jax.Array
) -> jax.Array:
    """The gradient makes the activation again."""
    return _convolve(_activate(x, scale, shift), kernel)


def _activate(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.maximum(scale * x + shift, 0).astype(x.dtype)


def _convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    if len(kernel) > 1:
        return convolve_same(x, kernel)
    return (x.reshape(-1, x.shape[-1]) @ kernel[0, 0]).reshape(*x.shape[:-1], kernel.shape[-1])


def _convolution_backward(kept: Any, g: jax.Array) -> tuple[jax.Array, ...]:
    x, scale, shift, kernel = kept
    # Depending on `g` stops XLA from keeping the forward pass's activation, or making this early.
    activation = _activate(x, scale + 0 * g[0, 0, 0, 0], shift)
    to_activation, to_kernel = jax.vjp(_convolve, activation, kernel)[1](g)
    passed = jnp.where(activation > 0, to_activation, 0).astype(jnp.float32)
    rows = passed.reshape(-1, x.shape[-1])
    to_scale = (rows * x.reshape(rows.shape)).sum(0)
    return (passed * scale).astype(x.dtype), to_scale, rows.sum(0), to_kernel


_activate_and_convolve.defvjp(
    lambda *inputs: (_activate_and_convolve(*inputs), inputs), _convolution_backward
)


@jax.custom_vjp
def overlapping_max_pool(x: jax.Array) -> jax.Array:
    """3 × 3 windows at a stride of 2. The gradient is a sum of selections, not a scatter."""
    return _pool_and_places(x)[0]


def _pool_and_places(x: jax.Array) -> tuple[jax.Array, Any]:
    height, width = ((size + 1) // 2 for size in x.shape[1:3])
    padded = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=-jnp.inf)
    pooled, place = jnp.full((), -jnp.inf, x.dtype), jnp.zeros((), jnp.int8)
    for i, j in np.ndindex(3, 3):
        candidate = jax.lax.slice_in_dim(padded, i, i + 2 * height - 1, 2, axis=1)
        candidate = jax.lax.slice_in_dim(candidate, j, j + 2 * width - 1, 2, axis=2)
        place = jnp.where(candidate > pooled, 3 * i + j, place)
        pooled = jnp.maximum(pooled, candidate)
    return pooled, (place, x[..., :0])


def _to_places(found: Any, g: jax.Array) -> tuple[jax.Array]:
    place, like = found
    n, height, width, maps = g.shape
    place, g = (materialize(jnp.pad(a, [(0, 0), (0, 1), (0, 1), (0, 0)])) for a in (place, g))
    # Pixel 2 * k + parity is tap 1 + parity of window k, and if odd also tap 0 of window k + 1.
    taps = np.array([[1, 2], [-9, 0]], np.int8)
    total = jnp.zeros((), g.dtype)
    for i, j in np.ndindex(2, 2):
        window = np.s_[:, i : i + height, None, j : j + width, None]
        wanted = (3 * taps[i][:, None] + taps[j])[:, None, :, None]
        total += jnp.where(place[window] == wanted, g[window], 0)
    total = materialize(total).reshape(n, 2 * height, 2 * width, maps)
    return (total[:, : like.shape[1], : like.shape[2]],)


overlapping_max_pool.defvjp(_pool_and_places, _to_places)
