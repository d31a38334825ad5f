"""Power spectra of overlapping frames."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxsz.native.calls import NOTHING, Arrays, call, either, floats


def spectra(
    portable: Callable[[jax.Array], jax.Array],
    eeg: jax.Array,
    basis: np.ndarray,
    hop: int,
    floor: float | None,
) -> jax.Array:
    """`portable(eeg)`: the power `[batch, frame, channel, bin]` of `[batch, time, channel]`.

    `basis` is `[sample, 2 * bin]`, cosines and then sines, under a periodic window and without a
    mean. With a `floor`, the result is `log(power + floor)`.
    """
    frame = len(basis)
    folded = basis[: frame // 2 + 1].astype(np.float32)
    folded[2 * np.arange(len(folded)) % frame == 0] /= 2  # These samples are their own mirrors.
    constants = *np.hsplit(folded, 2), NOTHING if floor is None else np.full(1, floor, np.float32)

    def native(eeg: jax.Array) -> Arrays:
        batch, n_times, channels = eeg.shape
        power = floats(batch, (n_times - frame) // hop + 1, channels, basis.shape[1] // 2)
        flops = 2 * math.prod(power.shape[:-1]) * folded.size
        return call("spectra", [eeg, *constants], [power], frame=frame, hop=hop, flops=flops)

    return either(native, lambda eeg: [portable(eeg)], eeg)[0]
