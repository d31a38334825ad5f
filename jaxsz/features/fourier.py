"""The short-time Fourier transform, and the spectra made from it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz.native import library
from jaxsz.native.spectra import spectra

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
    return jnp.fft.rfft(_frames(signal, frame, hop) * taper(window, frame))


def spectrogram(
    signal: jax.Array, *, frame: int, hop: int, window: str = "hann", bins: slice = slice(None)
) -> jax.Array:
    """The power `abs(stft(signal)[..., bins]) ** 2`, with each frame's mean removed first.

    It is one convolution over rows of `hop` samples, which never copies the frames, computes only
    the wanted `bins`, and so beats an FFT on frames as short as EEG's.
    """
    n_frames, taps = _count_frames(signal.shape[-1], frame, hop), -(-frame // hop)
    phase = 2 * np.pi * np.outer(np.arange(frame), np.fft.rfftfreq(frame)[bins])
    basis = taper(window, frame)[:, None] * np.hstack([np.cos(phase), np.sin(phase)])
    # A basis without a mean does not see the frame's.
    basis = np.pad(basis - basis.mean(0), [(0, taps * hop - frame), (0, 0)])

    signal = jnp.asarray(signal, jnp.result_type(signal, jnp.float32))
    *lead, n_times = signal.shape
    length = (n_frames + taps - 1) * hop
    rows = signal.reshape(-1, n_times)[:, :length]
    rows -= rows.mean(-1, keepdims=True)  # An offset would cancel only up to rounding.
    rows = jnp.pad(rows, [(0, 0), (0, length - rows.shape[1])]).reshape(-1, length // hop, hop)
    # Weak bins lie orders of magnitude below strong ones, which bfloat16 products would bury.
    parts = jax.lax.conv_general_dilated(
        rows.swapaxes(0, 1)[None],  # XLA's CPU kernel shares only the width between cores.
        jnp.asarray(basis.reshape(taps, 1, hop, -1), rows.dtype),
        (1, 1),
        "VALID",
        dimension_numbers=("NHWC", "HWIO", "NHWC"),  # XLA's fastest CPU kernel is 2-D only.
        precision=jax.lax.Precision.HIGHEST,
    )
    real, imaginary = jnp.split(parts[0], 2, axis=-1)
    return (real**2 + imaginary**2).swapaxes(0, 1).reshape(*lead, n_frames, real.shape[-1])


def channel_spectra(
    eeg: jax.Array, *, frame: int, hop: int, window: str, bins: slice, floor: float | None = None
) -> jax.Array:
    """The `spectrogram` of `[batch, time, channel]`, as `[batch, frame, channel, bin]`.

    With a `floor`, it is `log(power + floor)`.
    """

    def portable(eeg: jax.Array) -> jax.Array:
        # Of a constant signal, JAX 0.7 would fold the last transpose and a `where` wrongly.
        eeg = jax.lax.optimization_barrier(eeg)
        power = spectrogram(eeg.swapaxes(1, 2), frame=frame, hop=hop, window=window, bins=bins)
        return (power if floor is None else jnp.log(power + floor)).swapaxes(1, 2)

    _count_frames(eeg.shape[1], frame, hop)
    if not library.available(eeg):
        return portable(eeg)
    return spectra(portable, eeg, taper(window, frame), bins, hop, floor)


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


def _count_frames(n_times: int, frame: int, hop: int) -> int:
    if hop < 1 or not 2 <= frame <= n_times:
        raise ValueError(
            f"an STFT of {n_times} samples needs a frame of 2 to {n_times} samples and a hop of "
            f"at least 1, not {frame=} and {hop=}"
        )
    return (n_times - frame) // hop + 1


def _frames(signal: jax.Array, frame: int, hop: int) -> jax.Array:
    starts = hop * np.arange(_count_frames(signal.shape[-1], frame, hop))
    signal = jnp.asarray(signal, jnp.result_type(signal, jnp.float32))
    # A gather of whole slices copies each frame at once; one of single samples is far slower.
    return jax.vmap(
        lambda start: jax.lax.dynamic_slice_in_dim(signal, start, frame, axis=-1), out_axes=-2
    )(starts)
