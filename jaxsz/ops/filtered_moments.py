"""The mean and variance of filtered signals, found without filtering them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.arrays import Moments, moveaxis

# A TPU otherwise multiplies in bfloat16, which a variance from second moments does not survive.
_einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
_BLOCK = 32


class Term(NamedTuple):
    """`gain[time] * signal[batch, time, channel]`, as an addition to a convolution's output.

    No signal stands for the sum of the input under the kernel. That is a linear filter, which can
    be applied wherever it is cheapest.
    """

    gain: jax.Array
    signal: jax.Array | None = None


def _pad(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Adds zeros at the ends of an axis, or removes elements for a negative number."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, 0)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _skew(rows: jax.Array) -> jax.Array:
    """Moves row `i` of square matrices right by `i` places."""
    *lead, size, _ = rows.shape
    flat = _pad(rows, -1, 0, size + 1).reshape(*lead, -1)
    return flat[..., : 2 * size**2].reshape(*lead, size, 2 * size)[..., :size]


def _unskew(rows: jax.Array, length: int) -> jax.Array:
    """Moves row `i` left by `i` places and keeps `length` columns."""
    *lead, height, width = rows.shape
    flat = _pad(rows.reshape(*lead, -1), -1, 0, height)
    return flat.reshape(*lead, height, width + 1)[..., :length]


def _patches(x: jax.Array, before: int, taps: int) -> jax.Array:
    """`x[..., t + tap - before]` as `[..., time, tap]`."""
    index = np.arange(x.shape[-1])[:, None] + np.arange(taps)
    return _pad(x, -1, before, taps - 1 - before).at[..., index].get(mode="promise_in_bounds")


def _by_time(x: jax.Array) -> jax.Array:
    """`[batch, time, channel]` as `[time, signal]`."""
    return moveaxis(x, 1, 0).reshape(x.shape[1], -1)


def _lagged_products(a: jax.Array, b: jax.Array, before: int, lags: int) -> jax.Array:
    """`mean(a[t] * b[t + lag - before])` as `[time, lag]`, for `[time, signal]` arrays."""
    n_times, n_signals = a.shape
    size = min(_BLOCK, lags)
    count, spans = -(-n_times // size), -(-(size + lags - 1) // size)

    def blocks(x: jax.Array, first: int) -> jax.Array:
        return _pad(x, 0, -first, count * size + first - n_times).reshape(count, size, -1)

    products = [
        _einsum("nis,njs->nij", blocks(a, 0), blocks(b, span * size - before))
        for span in range(spans)
    ]
    band = _unskew(jnp.concatenate(products, axis=-1), lags)
    return band.reshape(-1, lags)[:n_times] / n_signals


def _patch_grams(x: jax.Array, taps: int, weights: jax.Array) -> jax.Array:
    """Means `[k, tap, tap]` of the outer products of patches, under `weights` `[k, time]`."""
    band = _lagged_products(x, x, 0, taps)
    seen_by_tap = _patches(weights, taps // 2, taps)[..., ::-1]
    upper = _skew(_einsum("ktp,tl->kpl", seen_by_tap, band) / len(x))
    return upper + jnp.triu(upper, 1).mT


def filtered_moments(x: jax.Array, kernels: jax.Array, term: Term | None = None) -> Moments:
    """The mean and variance of every channel filtered by each kernel, with the length kept.

    The costly products read no parameter, so they have no backward pass, and a population under
    `vmap` computes them once.

    Args:
        x: Signals `[batch, time, channel]`.
        kernels: `[filter, tap]`.
        term: What is added to the output.

    Returns:
        The mean and the variance over batch, time and channel, each `[filter]`.
    """
    taps = kernels.shape[1]
    # Each signal is split into its own level and the rest. Left in the Gram matrix, a DC offset
    # would make the variance a difference of large numbers.
    level = x.mean(1, keepdims=True)
    before, rest, level = (taps - 1) // 2, _by_time(x - level), level.ravel()
    ones = jnp.ones(len(rest))
    probes = _patches(jnp.stack([ones, rest.mean(1), (rest * level).mean(1)]), before, taps)
    responses = _einsum("ptk,fk->pft", probes, kernels)
    if term is not None and term.signal is None:
        # The term is then a filter too: `gain[t]` added to every tap.
        responses += term.gain * probes.sum(-1)[:, None]
        gram, once, twice = _patch_grams(rest, taps, jnp.stack([ones, term.gain, term.gain**2]))
        added_power = 2 * (kernels * once.sum(1)).sum(1) + twice.sum()
    else:
        (gram,), added_power = _patch_grams(rest, taps, ones[None]), jnp.zeros(())
    step, rest_mean, mixed = responses[0], responses[1].mean(-1), responses[2]
    level_mean = level.mean() * step.mean(-1)
    mean = rest_mean + level_mean
    var = (
        _einsum("fk,kl,fl->f", kernels, gram, kernels)
        + added_power
        - jnp.square(rest_mean)
        + 2 * ((step * mixed).mean(-1) - rest_mean * level_mean)
        + jnp.square(level).mean() * step.var(-1)
        + level.var() * jnp.square(step.mean(-1))
    )
    if term is not None and term.signal is not None:
        gain, signal = term.gain, _by_time(term.signal)
        term_mean = (gain * signal.mean(1)).mean()
        term_power = (jnp.square(gain) * jnp.square(signal).mean(1)).mean()
        lagged = _lagged_products(signal, rest + level, before, taps)
        cross = _einsum("t,tk,fk->f", gain, lagged, kernels) / len(rest)
        var += term_power - jnp.square(term_mean) + 2 * (cross - mean * term_mean)
        mean += term_mean
    return mean, jnp.maximum(var, 0)
