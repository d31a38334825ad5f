"""Power spectra of overlapping frames."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxsz.ops.cpu.calls import NOTHING, Arrays, call, either, floats


def spectra(
    portable: Callable[[jax.Array], jax.Array],
    eeg: jax.Array,
    taper: np.ndarray,
    bins: slice,
    hop: int,
    floor: float | None,
) -> jax.Array:
    frame = len(taper)
    wanted = range(frame // 2 + 1)[bins]
    if not wanted or wanted.step != 1:
        return portable(eeg)
    tapers, bases = _folded(taper, wanted)
    floors = NOTHING if floor is None else np.full(1, floor, np.float32)

    def native(eeg: jax.Array) -> Arrays:
        batch, n_times, channels = eeg.shape
        power = floats(batch, (n_times - frame) // hop + 1, channels, len(wanted))
        flops = 2 * math.prod(power.shape[:-1]) * bases.size
        inputs = eeg, tapers, bases, floors
        return call("spectra", inputs, [power], frame=frame, hop=hop, flops=flops)

    return either(native, lambda eeg: [portable(eeg)], eeg)[0]


def _folded(taper: np.ndarray, bins: range) -> tuple[np.ndarray, np.ndarray]:
    """The weights and sinusoids of `kernels/spectra.h`. An odd frame folds only once."""
    frame = len(taper)
    times = np.arange(frame // (2 if frame % 2 else 4) + 1)
    inner = taper[frame // 2 - times] * (-1) ** bins[0] * (frame % 2 == 0) * (4 * times != frame)
    tapers = np.stack([taper[times], inner], 1)
    tapers[0] /= 2  # The first and the middle sample are their own mirrors.
    kinds = bins[0] + np.arange(len(bins) + len(bins) % 2).reshape(-1, 2).T
    phase = 2 * np.pi / frame * times[:, None] * kinds[:, None]
    return tapers.astype(np.float32), np.vstack([np.cos(phase), np.sin(phase)], dtype=np.float32)
