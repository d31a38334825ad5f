"""Short-time power spectra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.ops.cpu.spectra import spectra
from jaxsz.ops.forms import pick


def power_spectra(
    eeg: jax.Array, taper: np.ndarray, hop: int, bins: slice, floor: float | None = None
) -> jax.Array:
    """The power `[batch, frame, channel, bin]` of every whole frame of `[batch, time, channel]`.

    Each frame loses its mean, and is weighted by `taper`, a periodic window of the frame's length.
    With a `floor`, the result is `log(power + floor)`.
    """

    def plain(eeg: jax.Array) -> jax.Array:
        x = frames(eeg.swapaxes(1, 2), len(taper), hop).swapaxes(1, 2)
        x -= x[..., :1]  # The mean alone would cancel a large offset only up to rounding.
        spectrum = jnp.fft.rfft((x - x.mean(-1, keepdims=True)) * taper.astype(x.dtype))[..., bins]
        power = spectrum.real**2 + spectrum.imag**2
        return power if floor is None else jnp.log(power + floor)

    eeg = jnp.asarray(eeg, jnp.result_type(eeg, jnp.float32))
    return pick(plain, eeg, kernel=partial(spectra, taper=taper, bins=bins, hop=hop, floor=floor))


def frames(signal: jax.Array, length: int, hop: int) -> jax.Array:
    """`[..., time]` as `[..., frame, length]`, by a gather of whole slices."""
    starts = np.arange(0, signal.shape[-1] - length + 1, hop)
    return jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(signal, start, length, axis=-1), out_axes=-2
    )(starts)
