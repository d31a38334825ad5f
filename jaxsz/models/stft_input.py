"""The input of the multi-view autoencoders and of their CNN baseline."""

import einops
import flax.linen as nn
import jax

from jaxsz import ops
from jaxsz.features.fourier import channel_spectra
from jaxsz.layers.scaling import Standardize
from jaxsz.models.base import Model

# In µV²: under any amplifier's noise, so that it only keeps a flat channel's logarithm finite.
POWER_FLOOR = 1e-3


class StftModel(Model):
    """A model that reads one image, of time by frequency, for each channel.

    Attributes:
        input: "stft" for log power, or "raw" for the signal itself, folded into rows of one hop.
        window: The STFT's window function.
        frame_seconds: The length of an STFT frame.
        hop_seconds: The step between frames.
        max_hz: The highest frequency kept; 0 keeps all.
    """

    input: str = "stft"
    window: str = "blackman"
    frame_seconds: float = 0.625
    hop_seconds: float = 0.125
    max_hz: float = 0.0

    @nn.nowrap
    def frame_hop(self) -> int:
        hop = round(self.hop_seconds * self.spec.sfreq)
        if not 1 <= hop <= self.spec.n_times:
            raise ValueError(f"hop_seconds={self.hop_seconds} must be from a sample to a window")
        return hop

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """Returns `[batch, frame, channel, frequency]`."""
        hop = self.frame_hop()
        if self.input == "raw":
            whole = eeg[:, : eeg.shape[1] // hop * hop]
            return einops.rearrange(whole, "b (frame hop) c -> b frame c hop", hop=hop)
        if self.input != "stft":
            raise ValueError(f"input must be 'stft' or 'raw', not {self.input!r}")
        frame = round(self.frame_seconds * self.spec.sfreq)
        last_bin = int((self.max_hz or self.spec.sfreq) * frame / self.spec.sfreq)
        if last_bin < 1:
            raise ValueError(f"frame_seconds={self.frame_seconds} gives no frequency below max_hz")
        bins = slice(1, last_bin + 1)
        return channel_spectra(
            eeg, frame=frame, hop=hop, window=self.window, bins=bins, floor=POWER_FLOOR
        )

    @nn.nowrap
    def centred_images(self, features: jax.Array, mask: jax.Array) -> jax.Array:
        """Scales `encode`'s result into (-2, 2), so that padding with zeros adds no edge."""
        return 4 * ops.sigmoid(Standardize(name="scale")(features, mask[:, None])) - 2
