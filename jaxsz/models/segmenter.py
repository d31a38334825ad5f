"""A seizure detector for continuous EEG in any montage, with an output for every second."""

from itertools import pairwise
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange

from jaxsz import ops
from jaxsz.features import rhythms
from jaxsz.layers.convolution import Taps
from jaxsz.layers.randomness import Dropout, row_keys
from jaxsz.layers.scaling import Standardize
from jaxsz.models.base import Model, Output

_BAND_HZ = np.array([(low + high) / 2 for low, high in pairwise(rhythms.BAND_EDGES_HZ)], np.float32)
_N_BANDS = len(_BAND_HZ)
_PEAKS = slice(_N_BANDS, _N_BANDS + len(rhythms.RHYTHM_EDGES_HZ) - 1)
_N_RHYTHMS = _PEAKS.stop + len(rhythms.LAG_EDGES_SECONDS) - 1
_FLAT_LOG_POWER = float(np.log(2 * rhythms.POWER_FLOOR))
_SUMMARY_FRAMES = 7
_QUIET_LOG_POWER = 1.0  # The mean log band power of EEG of about 20 µV.
_TASKS_WITH_BACKGROUND = ("detection", "type+background")


class Segmenter(Model):
    """Reads how each channel's spectrum departs from its steady part, and how that evolves.

    No weight belongs to a channel, so their order and number do not matter. No layer pads, so an
    output depends on its own window alone, and a strip gives what its windows would one by one.

    Attributes:
        width: Units that read the summary of the scalp.
        depth: Residual blocks over time. Block `k` reaches `2**k` seconds to either side.
        filters: Maps that are learned from each channel's waveform, if any.
        dropout: The share of the summary that a training strip lacks.
        drop_channels: The mean share of its channels that it lacks.
        site_shift: How far its spectrum is tilted and filtered, as by another hospital's amplifier.
        jitter: The deviation of a shift of each of its standardised features.
        quiet: How much low amplitude counts against a seizure.
    """

    width: int = 32
    depth: int = 0
    filters: int = 0
    dropout: float = 0.3
    drop_channels: float = 0.12
    site_shift: float = 1.5
    jitter: float = 0.15
    quiet: float = 3.5

    traced: ClassVar[tuple[str, ...]] = ("drop_channels", "site_shift", "jitter", "quiet")
    any_montage: ClassVar[bool] = True
    dense: ClassVar[bool] = True

    @nn.nowrap
    def frame_hop(self) -> int:
        return round(self.spec.sfreq)

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """`[batch, frame, channel, feature]`: log band powers, peaks, sharpness, any waveform."""
        self._steps_in_window()
        hop, parts = self.frame_hop(), [rhythms.unsteady_features(eeg, self.spec.sfreq)]
        n_frames = parts[0].shape[1]
        # A frame more on each side, since the first sample has no slope.
        spare = (eeg.shape[1] // hop - rhythms.FRAME_SECONDS + 1 - n_frames) // 2 - 1
        parts.append(_crop(rhythms.sharpness_rhythm(_crop(eeg, spare * hop), self.spec.sfreq), 1))
        if self.filters:
            middle = eeg[:, (rhythms.UNSTEADY_SECONDS - 1) * hop // 2 :]
            parts.append(rearrange(middle[:, : n_frames * hop], "b (f t) c -> b f c t", t=hop))
        return jnp.concatenate(parts, -1)

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        x, waveform = jnp.split(features.astype(jnp.float32), [_N_RHYTHMS], axis=-1)
        flat = (x[..., :_N_BANDS] <= _FLAT_LOG_POWER).all(-1)
        shift = jnp.zeros((1, 1, _N_RHYTHMS))
        if train:
            keys = row_keys(self.make_rng("dropout"), len(x), self.axis_name)
            x, mask, shift = jax.vmap(self._as_at_another_site)(keys, x, mask)

        # Over the scalp and 7 s.
        each = _moving_mean(x, _SUMMARY_FRAMES)
        present = _present(mask, _moving_mean(flat * 1.0, _SUMMARY_FRAMES) > 0)
        foci, (mean, most, deviation) = _foci(each, present), _over_channels(each, present)
        at_foci = [_weighted_sum(each, weights) for weights in foci]
        spread = _moving_spread(_weighted_sum(x, _evenly(_present(mask, flat))))
        # Amplitude tells hospitals apart, so it is taken out.
        level = mean[..., :_N_BANDS].mean(-1)
        gain = level[..., None] * (np.arange(_N_RHYTHMS) < _N_BANDS)
        parts = [mean - gain, most - gain, deviation, *(part - gain for part in at_foci), spread]
        summary = Standardize(name="standardize")(ops.join(parts), jnp.ones(x.shape[0], bool))
        summary += ops.join([shift] * len(parts))

        # Soft steps saturate as a tree's splits do, so a value beyond training's is no alarm.
        inputs = [jnp.tanh(summary - step) for step in (-1, 0, 1)]
        if self.filters:
            inputs += _over_channels(self._read_waveforms(waveform), present)
        joined = jnp.concatenate(inputs, -1)
        # For a whole strip, or the mean over time would undo it.
        joined *= Dropout(self.dropout, self.axis_name)(jnp.ones_like(joined[:, :1]), train=train)
        hidden = nn.relu(nn.Dense(self.width, dtype=self.dtype, name="hidden")(joined))
        for block in range(self.depth):
            hidden = self._residual(hidden, 2**block, f"block_{block}")

        task, n_classes = self.spec.tasks[0]
        logits = self._silent_at_first(n_classes, "head")(hidden).astype(jnp.float32)
        reach = 2**self.depth - 1
        if not train and task in _TASKS_WITH_BACKGROUND:
            # Not learned: where only the quiet hospitals lack seizures, it would learn too much.
            too_quiet = nn.softplus(2 * (_QUIET_LOG_POWER - _crop(level, reach))) / 2
            logits = logits.at[..., 0].add(self.quiet * too_quiet)

        def by_window(y: jax.Array) -> jax.Array:
            return rearrange(_moving_mean(y, self._steps_in_window()), "b s k -> (b s) k")

        views = {"channel_weights": by_window(_crop(foci[0], reach))}
        return Output({task: by_window(logits)}, by_window(hidden), views=views)

    @nn.nowrap
    def _steps_in_window(self) -> int:
        """Context beyond what the layers reach is averaged over."""
        if min(self.width - 1, self.depth, self.filters) < 0:
            raise ValueError("width must be 1 or more, and depth and filters 0 or more")
        needed = rhythms.UNSTEADY_SECONDS + _SUMMARY_FRAMES - 1 + 2 * (2**self.depth - 1)
        if (seconds := self.spec.n_times // self.frame_hop()) < needed:
            raise ValueError(
                f"at depth={self.depth} it reads {needed} s, and a window with its context has "
                f"{seconds} s. Raise data.before_seconds and data.after_seconds"
            )
        return seconds - needed + 1

    @nn.nowrap
    def _as_at_another_site(
        self, key: jax.Array, x: jax.Array, mask: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """One strip's features and mask, and a shift for its standardised summary."""
        filter_key, shift_key, channel_key = jax.random.split(key, 3)
        high_passed, high_pass, low_passed, low_pass, loss = jax.random.uniform(filter_key, (5,))
        shift = jax.random.normal(shift_key, (1, _N_RHYTHMS + 1))
        response = (
            0.4 * shift[0, -1] * np.linspace(-1, 1, _N_BANDS)
            - (high_passed < 0.4) * jnp.log1p((2.5 * high_pass / _BAND_HZ) ** 4)
            - (low_passed < 0.4) * jnp.log1p((_BAND_HZ / (22 + 20 * low_pass)) ** 8)
        )
        draws = jnp.where(mask, jax.random.uniform(channel_key, mask.shape), -1)
        mask &= (draws >= 2 * loss * self.drop_channels) | (draws == draws.max())
        x += jnp.pad(self.site_shift * response, (0, _N_RHYTHMS - _N_BANDS))
        return x, mask, self.jitter * shift[:, :-1]

    @nn.nowrap
    def _read_waveforms(self, seconds: jax.Array) -> jax.Array:
        """From microvolts `[batch, frame, channel, time]` to maps beside the summary's frames."""
        batch, _, n_channels, n_times = seconds.shape
        x = ops.arcsinh(seconds / 20).swapaxes(1, 2).reshape(-1, n_times, 1)
        for layer, maps in enumerate((self.filters // 4, self.filters // 2, self.filters)):
            x = nn.gelu(self._convolve(x, maps or 1, 8, "SAME", 2, f"waveform_{layer}"))
        x = jnp.concatenate([x.mean(1), x.max(1)], -1).reshape(batch * n_channels, -1, 2 * maps)
        x = nn.gelu(self._convolve(x, maps, _SUMMARY_FRAMES, "VALID", 1, "evolution"))
        return rearrange(x, "(b c) f k -> b f c k", b=batch).astype(jnp.float32)

    @nn.nowrap
    def _convolve(
        self, x: jax.Array, maps: int, taps: int, padding: str, stride: int, name: str
    ) -> jax.Array:
        kernel, bias = Taps(maps, taps, True, nn.initializers.lecun_normal(), name=name)(x.shape[2])
        return ops.convolve(x.astype(self.dtype), kernel, padding, stride) + bias.astype(self.dtype)

    @nn.nowrap
    def _residual(self, x: jax.Array, reach: int, name: str) -> jax.Array:
        y = nn.LayerNorm(dtype=self.dtype, name=f"{name}_norm")(x)
        y = nn.Conv(
            self.width, (3,), 1, "VALID", kernel_dilation=reach, dtype=self.dtype, name=name
        )(y)
        return _crop(x, reach) + self._silent_at_first(self.width, f"{name}_mix")(nn.gelu(y))

    @nn.nowrap
    def _silent_at_first(self, units: int, name: str) -> nn.Dense:
        start = nn.initializers.normal(0.01)
        return nn.Dense(units, dtype=self.dtype, kernel_init=start, name=name)


def _foci(each: jax.Array, present: jax.Array) -> list[jax.Array]:
    """Weights over channels: for the strongest rhythm, and for the purest one below beta.

    Strength is taken from 2.5 to 20 Hz. Blinks lie below that range, and most muscle above it.
    """
    power = jax.nn.logsumexp(each[..., slice(*np.searchsorted(_BAND_HZ, [2.5, 20]))], -1)
    peaks = each[..., _PEAKS]
    scores = power + peaks.max(-1), 2 * peaks[..., :-1].max(-1)
    return [nn.softmax(score, where=present) for score in scores]


def _present(mask: jax.Array, flat: jax.Array) -> jax.Array:
    """`[batch, frame, channel]`: not missing, and not flat unless all are."""
    mask = (mask | ~mask.any(-1, keepdims=True))[:, None]
    live = mask & ~flat
    return live | (mask & ~live.any(-1, keepdims=True))


def _over_channels(x: jax.Array, present: jax.Array) -> list[jax.Array]:
    """The mean, the maximum and the deviation."""
    weights = _evenly(present)
    mean = _weighted_sum(x, weights)
    variance = _weighted_sum(jnp.square(x - mean[:, :, None]), weights)
    most = (x + jnp.where(present, 0, -jnp.inf)[..., None]).max(2)
    return [mean, most, jnp.sqrt(variance + 1e-4)]


def _evenly(present: jax.Array) -> jax.Array:
    return present / present.sum(-1, keepdims=True)


def _weighted_sum(x: jax.Array, weights: jax.Array) -> jax.Array:
    """Over the channels of `[batch, frame, channel, feature]`."""
    return (x * weights[..., None]).sum(2)


def _moving_mean(x: jax.Array, frames: int) -> jax.Array:
    return sum(_shifted(x, frames)) / jnp.float32(frames)


def _moving_spread(x: jax.Array) -> jax.Array:
    mean = _moving_mean(x, _SUMMARY_FRAMES)
    squares = sum(jnp.square(each - mean) for each in _shifted(x, _SUMMARY_FRAMES))
    return jnp.sqrt(squares / _SUMMARY_FRAMES + 1e-4)


def _shifted(x: jax.Array, frames: int) -> list[jax.Array]:
    return [x[:, i : x.shape[1] - frames + 1 + i] for i in range(frames)]


def _crop(x: jax.Array, frames: int) -> jax.Array:
    return x[:, frames : x.shape[1] - frames]
