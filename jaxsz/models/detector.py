"""A seizure detector for any montage: each channel's spectrum, summarised over the scalp."""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.features import rhythms
from jaxsz.layers.randomness import row_keys
from jaxsz.layers.scaling import Standardize
from jaxsz.models.base import Model, Output

_N_BANDS = len(rhythms.BAND_EDGES_HZ) - 1
_FLAT_LOG_POWER = float(np.log(2 * rhythms.POWER_FLOOR))
# How much a standardised feature differs between the channels of a window, typically.
_USUAL_SPREAD = 0.5
_NEAR_ZERO = nn.initializers.normal(0.01)


class Detector(Model):
    """Reads band powers and rhythmicity, by their mean and spread over the channels present.

    No weight belongs to a channel, and power has no sign, so the order, the number and the
    polarity of the channels do not matter.

    Attributes:
        rhythm: Whether spectral peaks are read beside band powers.
        spread: Whether the deviation over channels is read beside their mean.
        width: Hidden units that each channel passes through beside the direct path, if any.
        gain_jitter: In training, the deviation of the natural log of a window's amplitude.
        feature_jitter: In training, the deviation of a shift of each standardised feature. All
            channels of a window share it, as they share a patient.
    """

    rhythm: bool = True
    spread: bool = True
    width: int = 0
    gain_jitter: float = 0.3
    feature_jitter: float = 0.6

    traced: ClassVar[tuple[str, ...]] = ("gain_jitter", "feature_jitter")
    any_montage: ClassVar[bool] = True

    @nn.nowrap
    def frame_hop(self) -> int:
        return round(self.spec.sfreq)

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """`[batch, frame, channel, feature]`: log band powers, then peak prominences."""
        return rhythms.channel_features(eeg, self.spec.sfreq, peaks=self.rhythm)

    def condense(self, features: jax.Array) -> jax.Array:
        """`[batch, channel, feature]`: the means over the frames, then 1.0 if none is flat."""
        means, live = ops.frame_summary(features.astype(jnp.float32), _N_BANDS, _FLAT_LOG_POWER)
        return jnp.concatenate([means, live[..., None]], -1)

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        if self.width < 0:
            raise ValueError(f"width must be 0 or more, not {self.width}")
        summary = features if features.ndim == 3 else self.condense(features)
        x, mask = summary[..., :-1], _without_flat_channels(summary[..., -1] > 0, mask)
        if train:
            keys = row_keys(self.make_rng("dropout"), len(x), self.axis_name)
            draws = jax.vmap(lambda key: jax.random.normal(key, (1, x.shape[-1] + 1)))(keys)
            is_power = np.arange(x.shape[-1]) < _N_BANDS
            x += 2 * self.gain_jitter * draws[..., -1:] * is_power
        x = Standardize(name="standardize")(x, mask)
        if train:
            x += self.feature_jitter * draws[..., :-1]
        if self.width:
            hidden = jnp.tanh(nn.Dense(self.width, dtype=self.dtype, name="hidden")(x))
            x = jnp.concatenate([x, hidden / 2], axis=-1)
        # Lets adaptation turn down a feature that tells hospitals apart.
        emphasis = self.param("emphasis", nn.initializers.ones, x.shape[-1:])

        present = mask[..., None]
        count = present.sum(1)
        mean = jnp.where(present, x, 0).sum(1) / count
        deviations = jnp.where(present, x - mean[:, None], 0)
        # One imagined channel of the usual spread keeps a short montage from looking uniform.
        spread = jnp.sqrt(((deviations**2).sum(1) + _USUAL_SPREAD**2) / count)
        pooled = [mean, (spread - _USUAL_SPREAD) * 2] if self.spread else [mean]
        embedding = jnp.concatenate([part * emphasis for part in pooled], axis=-1)

        task, n_classes = self.spec.tasks[0]
        head = nn.Dense(n_classes, dtype=self.dtype, kernel_init=_NEAR_ZERO, name="head")
        logits = head(embedding).astype(jnp.float32)
        kernel = head.variables["params"]["kernel"]
        slopes = (kernel[:, 1:].mean(1) - kernel[:, 0]).reshape(len(pooled), -1) * emphasis
        evidence = deviations @ slopes[0]
        if self.spread:
            # A quiet channel widens the spread too, but nobody would say that it seizes.
            evidence += (nn.relu(deviations) ** 2 * 2 / spread[:, None]) @ slopes[1]
        weights = nn.softmax(evidence / 4, where=mask)
        return Output({task: logits}, embedding, views={"channel_weights": weights})


def _without_flat_channels(live: jax.Array, mask: jax.Array) -> jax.Array:
    """Masks a channel that goes flat, as a loose or bridged one does, unless all of them do."""
    live &= mask
    return live | (~live.any(1, keepdims=True) & (mask | ~mask.any(1, keepdims=True)))
