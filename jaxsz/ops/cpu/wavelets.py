"""Fixed filters as sums of shifts, or as one matrix."""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.cpu.calls import Arrays
from jaxsz.ops.cpu.derivatives import linear
from jaxsz.ops.cpu.fusion import materialize

# Up to this size a bank of filters is several times faster as one matrix than by FFTs.
_MAX_MATRIX_ENTRIES = 2**20


def step(low_pass: Sequence[float], high_pass: Sequence[float], x: jax.Array) -> Arrays:
    """An orthogonal step of eight taps. Its inverse is its gradient, with no scattered sums."""

    def forward(x: jax.Array) -> Arrays:
        batch, n_times, maps = x.shape
        pairs = _circular_shifts(materialize(x).reshape(batch, n_times // 2, 2 * maps))
        samples = [half for pair in pairs for half in (pair[..., :maps], pair[..., maps:])][1:-1]
        return [
            reduce(jnp.add, [tap * sample for tap, sample in zip(taps, samples, strict=True)])
            for taps in (low_pass, high_pass)
        ]

    def inverse(*halves: jax.Array) -> Arrays:
        low, high = (_circular_shifts(half) for half in halves)
        terms = [
            low_pass[i] * low[4 - (i + 1) // 2] + high_pass[i] * high[4 - (i + 1) // 2]
            for i in range(8)
        ]
        pairs = jnp.concatenate([reduce(jnp.add, terms[1::2]), reduce(jnp.add, terms[::2])], -1)
        return [materialize(pairs).reshape(pairs.shape[0], 2 * pairs.shape[1], -1)]

    return linear(forward, inverse, x)


def _circular_shifts(x: jax.Array) -> list[jax.Array]:
    """`x[:, n + shift]` for each shift from -2 to 2."""
    padded = jnp.pad(x, ((0, 0), (2, 2), (0, 0)), "wrap")
    return [padded[:, first : first + x.shape[1]] for first in range(5)]


def as_one_matrix(taps: np.ndarray, n_times: int) -> Callable[[jax.Array], jax.Array] | None:
    if len(taps) * n_times**2 > _MAX_MATRIX_ENTRIES:
        return None
    times, padded = np.arange(n_times), np.pad(taps, [(0, 0), (n_times, n_times)])
    matrix = padded[:, times[:, None] - times + padded.shape[1] // 2].transpose(1, 0, 2)
    return lambda signal: jnp.tensordot(signal, matrix.astype(signal.dtype), 1, precision="highest")
