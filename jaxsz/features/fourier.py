"""The short-time Fourier transform, and the spectra made from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.ops.spectra import frames

# NumPy's windows, because importing scipy.signal would add a second to every start.
_WINDOWS: dict[str, Callable[[int], np.ndarray]] = {
    "bartlett": np.bartlett,
    "blackman": np.blackman,
    "boxcar": np.ones,
    "hamming": np.hamming,
    "hann": np.hanning,
}


def stft(signal: jax.Array, *, frame: int, hop: int, window: str = "hann") -> jax.Array:
    """The Fourier transform of every whole frame; the signal is not padded.

    Args:
        signal: Real `[..., time]`.
        frame: Samples in a frame. Bin `k` is at `k * sfreq / frame` Hz.
        hop: Samples from one frame to the next.
        window: "hann", "hamming", "blackman", "bartlett" or "boxcar", in its periodic form.

    Returns:
        Complex `[..., frames, frame // 2 + 1]`, divided by the window's sum, as SciPy's
        `scaling="spectrum"` is: a sinusoid of amplitude `a` has magnitude `a / 2`.
    """
    _check_frames(signal.shape[-1], frame, hop)
    signal = jnp.asarray(signal, jnp.result_type(signal, jnp.float32))
    return jnp.fft.rfft(frames(signal, frame, hop) * taper(window, frame))


def spectrogram(
    signal: jax.Array, *, frame: int, hop: int, window: str = "hann", bins: slice = slice(None)
) -> jax.Array:
    """The power `abs(stft(signal)[..., bins]) ** 2`, with each frame's mean removed first."""
    eeg = signal.reshape(-1, *(1, *signal.shape)[-2:]).swapaxes(1, 2)
    power = channel_spectra(eeg, frame=frame, hop=hop, window=window, bins=bins).swapaxes(1, 2)
    return power.reshape(*signal.shape[:-1], *power.shape[2:])


def channel_spectra(
    eeg: jax.Array, *, frame: int, hop: int, window: str, bins: slice, floor: float | None = None
) -> jax.Array:
    """The `spectrogram` of `[batch, time, channel]`, as `[batch, frame, channel, bin]`.

    With a `floor`, it is `log(power + floor)`.
    """
    _check_frames(eeg.shape[1], frame, hop)
    return ops.power_spectra(eeg, taper(window, frame), hop, bins, floor)


def spectral_entropy(power: jax.Array) -> jax.Array:
    """Shannon entropy, in nats, of a spectrogram `[..., frames, bins]` summed over its frames."""
    spectrum = power.sum(-2)
    total = spectrum.sum(-1, keepdims=True)
    return jax.scipy.special.entr(spectrum / jnp.where(total > 0, total, 1)).sum(-1)


def taper(window: str, frame: int) -> np.ndarray:
    """A periodic window whose sum is one."""
    if window not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, not {window!r}")
    weights = _WINDOWS[window](frame + 1)[:-1]
    return weights / weights.sum()


def _check_frames(n_times: int, frame: int, hop: int) -> None:
    if hop < 1 or not 2 <= frame <= n_times:
        raise ValueError(
            f"an STFT of {n_times} samples needs a frame of 2 to {n_times} samples and a hop of "
            f"at least 1, not {frame=} and {hop=}"
        )
