"""Short-time power spectra."""

from collections.abc import Callable, Sequence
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

    def power(transform: Callable[[jax.Array], Sequence[jax.Array]], eeg: jax.Array) -> jax.Array:
        x = frames(eeg.swapaxes(1, 2), len(taper), hop).swapaxes(1, 2)
        x -= x[..., :1]  # The mean alone would cancel a large offset only up to rounding.
        real, imaginary = transform((x - x.mean(-1, keepdims=True)) * taper.astype(x.dtype))
        squared = real**2 + imaginary**2
        return squared if floor is None else jnp.log(squared + floor)

    def fft(x: jax.Array) -> Sequence[jax.Array]:
        spectrum = jnp.fft.rfft(x)[..., bins]
        return spectrum.real, spectrum.imag

    def product(x: jax.Array) -> Sequence[jax.Array]:
        """XLA does not split an FFT along the batch: each device would transform all of it."""
        phase = 2 * np.pi * np.outer(np.arange(len(taper)), np.fft.rfftfreq(len(taper))[bins])
        basis = np.hstack([np.cos(phase), np.sin(phase)]).astype(x.dtype)
        # Weak bins lie orders of magnitude below strong ones, which bfloat16 products would bury.
        return jnp.split(jnp.matmul(x, basis, precision="highest"), 2, axis=-1)

    return pick(
        partial(power, fft),
        jnp.asarray(eeg, jnp.result_type(eeg, jnp.float32)),
        split=partial(power, product),
        kernel=partial(spectra, taper=taper, bins=bins, hop=hop, floor=floor),
    )


def frames(signal: jax.Array, length: int, hop: int) -> jax.Array:
    """`[..., time]` as `[..., frame, length]`, by a gather of whole slices."""
    starts = np.arange(0, signal.shape[-1] - length + 1, hop)
    return jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(signal, start, length, axis=-1), out_axes=-2
    )(starts)
