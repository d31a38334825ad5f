"""DSMN-ESS (Cao et al. 2023, doi:10.1109/TIM.2023.3307724)."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.features.fourier import channel_spectra
from jaxsz.layers.convolution import PoolingConv
from jaxsz.layers.randomness import Dropout
from jaxsz.layers.recurrent import LSTM
from jaxsz.layers.scaling import Standardize
from jaxsz.models.base import Model, Output
from jaxsz.models.stft_input import POWER_FLOOR

# The signal is linear below this many microvolts and logarithmic above, which tames artefacts.
SIGNAL_KNEE = 50.0
_ACTIVATIONS = {"tanh": jnp.tanh, "relu": nn.relu}


class DSMN(Model):
    """A stream on the signal that weights the channels of a stream on spectrograms.

    Attributes:
        image: The spectrogram's frames and frequencies.
        frame_seconds: The length of an STFT frame.
        max_hz: The highest frequency kept.
        lstm_frame: Samples that the LSTM reads in one step.
        lstm_width: The LSTM's width.
        signal_filters: Maps of each 2-D block.
        spectral_filters: Maps of each 3-D block; there are as many of these.
        activation: "tanh" or "relu", after each convolution.
        channel_pool: Channels in a window of the max pool after the last block; 0 for all.
        weight_update: Whether the signal stream weights the spectral stream's channels.
        expansion: How much the weight update widens, the paper's s.
        gate: Whether the second task's features are passed to the first's.
        hidden: Units of the two dense layers of each task's branch.
        dropout: The rate on the fused features.
    """

    image: tuple[int, ...] = (32, 32)
    frame_seconds: float = 0.5
    max_hz: float = 70.0
    lstm_frame: int = 16
    lstm_width: int = 64
    signal_filters: tuple[int, ...] = (32, 32, 64, 64)
    spectral_filters: tuple[int, ...] = (16, 32, 64, 64)
    activation: str = "tanh"
    channel_pool: int = 2
    weight_update: bool = True
    expansion: int = 16
    gate: bool = True
    hidden: tuple[int, ...] = (160, 64)
    dropout: float = 0.0

    multitask: ClassVar[bool] = True

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """Returns `[batch, 1, channel, value]`: the signal, then its log spectrogram.

        The spectrogram mirrors the window's own ends, so windows cannot share frames.
        """
        self._check_settings()
        signal = ops.moveaxis(eeg, -1, 1)
        signal -= signal.mean(-1, keepdims=True)
        n_frames, n_times = self.image[0], self.spec.n_times
        hop, frame = n_times // n_frames, round(self.frame_seconds * self.spec.sfreq)
        extra = max((n_frames - 1) * hop + frame - n_times, 0)
        # By hand, since `jnp.pad` of JAX 0.7 cannot mirror when the batch size is symbolic.
        mirrored = np.pad(np.arange(n_times), (extra // 2, extra - extra // 2), "reflect")
        before, _, after = np.split(mirrored, [extra // 2, extra // 2 + n_times])
        padded = jnp.concatenate([eeg[:, before], eeg, eeg[:, after]], axis=1)
        bins = slice(1, int(self.max_hz * frame / self.spec.sfreq) + 1)
        power = channel_spectra(padded, frame=frame, hop=hop, window="hamming", bins=bins)
        image = jax.image.resize(power.swapaxes(1, 2), (*mask.shape, *self.image), "linear")
        image = jnp.log(image + POWER_FLOOR).reshape(*mask.shape, -1)
        return jnp.concatenate([ops.arcsinh(signal / SIGNAL_KNEE), image], axis=-1)[:, None]

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        batch, n_channels = mask.shape
        signal, log_power = jnp.split(features[:, 0], [self.spec.n_times], axis=-1)
        log_power = log_power.reshape(batch, n_channels, *self.image)
        views = {}

        frames = signal.reshape(batch * n_channels, -1, self.lstm_frame)
        rows = LSTM(self.lstm_width, dtype=self.dtype, name="lstm")(frames)
        rows = rows.reshape(batch, n_channels, -1, self.lstm_width)
        volume = Standardize(name="scale")(log_power, mask)[..., None]
        block = nn.remat(_Block) if self.remat else _Block
        expansion = self.expansion if self.weight_update else 0
        for index, filters in enumerate(
            zip(self.signal_filters, self.spectral_filters, strict=True)
        ):
            rows, volume, weights = block(
                *filters, self.activation, expansion, self.dtype, name=f"block{index}"
            )(rows, volume)
            if index == 0 and self.weight_update:
                views["channel_weights"] = weights

        streams = [x.reshape(batch, n_channels, -1) for x in (rows, volume)]
        fused = _pool_channels(jnp.concatenate(streams, axis=-1), self.channel_pool or n_channels)
        x = Dropout(self.dropout, self.axis_name)(fused, train=train)
        branches = [
            nn.Dense(self.hidden[0], dtype=self.dtype, name=f"branch{index}")(x)
            for index in range(len(self.spec.tasks))
        ]
        if self.gate and len(branches) > 1:
            branches[0] = share(branches[1], branches[0])
        logits = {}
        for index, ((task, classes), x) in enumerate(zip(self.spec.tasks, branches, strict=True)):
            x = nn.Dense(self.hidden[1], dtype=self.dtype, name=f"hidden{index}")(nn.relu(x))
            logits[task] = nn.Dense(classes, name=f"head{index}")(nn.relu(x))
        return Output(logits, fused, views=views)

    @nn.nowrap
    def _check_settings(self) -> None:
        n_times = self.spec.n_times
        if self.lstm_frame < 1 or n_times % self.lstm_frame:
            raise ValueError(f"lstm_frame={self.lstm_frame} must divide the {n_times} samples")
        if len(self.image) != 2 or min(self.image) < 1 or self.image[0] > n_times:
            raise ValueError(f"image={self.image} must be 1 to {n_times} frames, and frequencies")
        if self.max_hz * self.frame_seconds < 1:
            raise ValueError(f"frame_seconds={self.frame_seconds} gives no frequency below max_hz")
        if len(self.signal_filters) != len(self.spectral_filters):
            raise ValueError("signal_filters and spectral_filters must list as many blocks")
        if len(self.hidden) != 2:
            raise ValueError(f"hidden={self.hidden} must give the units of two layers")
        if self.activation not in _ACTIVATIONS:
            raise ValueError(f"activation must be 'tanh' or 'relu', not {self.activation!r}")


def share(source: jax.Array, receiver: jax.Array) -> jax.Array:
    """The information-sharing gate: adds the strongest of one task's features to another's."""
    return receiver + jax.nn.softmax(nn.relu(source)) * source


class _Block(nn.Module):
    """One block of each stream, and the weight update between them unless `expansion` is 0."""

    signal_filters: int
    spectral_filters: int
    activation: str
    expansion: int
    dtype: Any

    @nn.compact
    def __call__(
        self, rows: jax.Array, volume: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        activate = _ACTIVATIONS[self.activation]
        rows = PoolingConv(self.signal_filters, activate, (1, 2), self.dtype, name="signal")(rows)
        spectral = PoolingConv(self.spectral_filters, activate, (2, 2), self.dtype, name="spectral")
        volume = spectral(volume)
        weights = jnp.ones(rows.shape[:2])
        if self.expansion:
            n_channels = rows.shape[1]
            wide = nn.Dense(self.expansion * n_channels, name="widen")(rows.mean((2, 3)))
            weights = nn.sigmoid(nn.Dense(n_channels, name="narrow")(nn.relu(wide)))
        return rows, volume * weights[..., None, None, None].astype(self.dtype), weights


def _pool_channels(x: jax.Array, size: int) -> jax.Array:
    """Max-pools `[batch, channel, feature]`, the last window possibly short, and flattens it."""
    x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % size), (0, 0)], constant_values=-jnp.inf)
    return ops.max_pool(x, size).reshape(x.shape[0], -1)
