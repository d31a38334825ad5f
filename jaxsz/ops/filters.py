"""Filters in time, then over channels, with a normalisation between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.ops.arrays import Moments, moments
from jaxsz.ops.convolution import plain_convolve
from jaxsz.ops.cpu import filters, rewrites
from jaxsz.ops.filtered_moments import Term, filtered_moments
from jaxsz.ops.forms import pick


def filter_normalise_mix(
    eeg: jax.Array,
    temporal: jax.Array,
    term: Term | None,
    normalise: Callable[[Moments | None], Moments],
    spatial: jax.Array,
    *,
    train: bool,
    dtype: Any = jnp.float32,
) -> tuple[jax.Array, jax.Array]:
    """Filters each channel in time, normalises each filter's output, and mixes its channels.

    Args:
        eeg: Float32 `[batch, time, channel]`.
        temporal: `[filter, tap]`. The length is kept.
        term: What is added to every filter's output.
        normalise: From each filter's mean and variance in training, or else from None, to its
            scale and shift.
        spatial: `[filter, depth, channel]`.
        train: Whether the mean and the variance are needed.
        dtype: The type of the result.

    Returns:
        `[batch, time, filter * depth]`, and apart from it the constant that the shift adds to
        each of those maps.
    """

    def plain(eeg: jax.Array, temporal: jax.Array, spatial: jax.Array) -> Any:
        def in_time(kernels: jax.Array) -> jax.Array:  # [batch, time, channel, filter]
            return plain_convolve(eeg[..., None], kernels.T[:, None, None])

        x = in_time(temporal)
        if term:
            summed = in_time(jnp.ones_like(temporal[:1]))
            x += term.gain[:, None, None] * (
                summed if term.signal is None else term.signal[..., None]
            )
        scale, shift = normalise(moments(x) if train else None)
        x = jnp.einsum("btcf,fdc->btfd", scale * x, spatial)
        return x.reshape(*x.shape[:2], -1).astype(dtype), shift

    def mix_first(eeg: jax.Array, temporal: jax.Array, spatial: jax.Array) -> Any:
        """Given the statistics all is linear, so `[batch, time, channel, filter]` is not needed."""
        scale, shift = normalise(filtered_moments(eeg, temporal, term) if train else None)
        mixing = (scale[:, None, None] * spatial).reshape(-1, eeg.shape[2])
        x = pick(
            partial(_mix_and_filter, plain_convolve),
            eeg.astype(dtype),
            mixing,
            jnp.repeat(temporal, spatial.shape[1], axis=0),
            term.gain if term and term.signal is None else jnp.zeros(0),
            cpu=partial(_mix_and_filter, rewrites.depthwise),
            kernel=filters.mix_and_filter,
        )
        if term and term.signal is not None:
            x += (term.gain[:, None] * (term.signal @ mixing.T)).astype(dtype)
        return x, shift

    x, shift = pick(plain, eeg, temporal, spatial, leaner=mix_first)
    return x, (shift[:, None] * spatial.sum(-1)).ravel()


def _mix_and_filter(
    depthwise: Any, eeg: jax.Array, mixing: jax.Array, temporal: jax.Array, gain: jax.Array
) -> jax.Array:
    maps, kernel = eeg @ mixing.T.astype(eeg.dtype), temporal.T[:, None]
    x = depthwise(maps, kernel)
    if gain.size:
        x += gain[:, None].astype(x.dtype) * depthwise(maps, jnp.ones_like(kernel))
    return x
