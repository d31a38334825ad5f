"""Cross-modal attention (Kumbam and Mary 2023, doi:10.22266/ijies2023.1031.07)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import einops
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.features import log_scales, scalogram, tqwt
from jaxsz.layers.attention import HierarchicalAttention
from jaxsz.layers.convolution import Taps
from jaxsz.layers.densenet import DenseNet
from jaxsz.layers.densenet_weights import import_densenet
from jaxsz.layers.randomness import Dropout
from jaxsz.layers.recurrent import LSTM
from jaxsz.layers.scaling import Standardize
from jaxsz.models.base import Model, Output, Variables

# Subbands are linear below this many microvolts and logarithmic above, which tames artefacts.
SUBBAND_KNEE = 20.0
MAGNITUDE_FLOOR = 0.1


class CrossModal(Model):
    """Two views of every channel, fused by attention in each segment, then an LSTM.

    Attributes:
        segments: The equal parts that a window is cut into: the LSTM's sequence length.
        q: The TQWT's Q factor.
        redundancy: The TQWT's redundancy.
        levels: The TQWT's levels.
        filters: Maps of each convolution of the 1-D view.
        kernels: Their lengths. The average pool comes before the last.
        stride: The first convolution's stride.
        pool: The average pool's length.
        low_hz: The frequency of the scalogram's largest scale.
        high_hz: The frequency of its smallest.
        image: The scalogram's columns and scales.
        blocks: Dense layers in each block of the DenseNet.
        growth: Maps that each dense layer adds.
        tokens: The parts that a view's features are cut into.
        token_width: Features in a token.
        heads: Attention heads.
        attention: Whether modalities attend to each other; otherwise they are averaged.
        lstm: Whether an LSTM follows the segments; otherwise they are averaged.
        hidden: The LSTM's width.
        dropout: The rate before the last layer.
    """

    segments: int = 4
    q: float = 1.0
    redundancy: float = 2.5
    levels: int = 3
    filters: int = 32
    kernels: tuple[int, ...] = (9, 9, 9, 6)
    stride: int = 1
    pool: int = 2
    low_hz: float = 0.53
    high_hz: float = 40.0
    image: tuple[int, ...] = (224, 224)
    blocks: tuple[int, ...] = (6, 12, 24, 16)
    growth: int = 32
    tokens: int = 16
    token_width: int = 64
    heads: int = 4
    attention: bool = True
    lstm: bool = True
    hidden: int = 128
    dropout: float = 0.0

    any_montage: ClassVar[bool] = True

    @nn.nowrap
    def frame_hop(self) -> int:
        if self.segments < 1 or self.spec.n_times % (2 * self.segments):
            raise ValueError(
                f"segments={self.segments} must cut the window's {self.spec.n_times} samples into "
                "equal parts of even length; change it or the window's length"
            )
        return self.spec.n_times // self.segments

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """Returns `[batch, segment, channel, value]`: a log scalogram, then the subbands."""
        self._check_settings()
        length = self.frame_hop()
        whole = eeg[:, : eeg.shape[1] // length * length]
        signal = einops.rearrange(whole, "b (segment t) c -> b segment c t", t=length)
        signal -= signal.mean(-1, keepdims=True)
        columns, n_scales = self.image
        scales = log_scales(self.low_hz, self.high_hz, n_scales, self.spec.sfreq)
        image = jnp.log(scalogram(signal, scales, columns) + MAGNITUDE_FLOOR)
        subbands = tqwt(signal, q=self.q, redundancy=self.redundancy, levels=self.levels)
        return jnp.concatenate(
            [
                einops.rearrange(image, "... scale column -> ... (column scale)"),
                jnp.arcsinh(jnp.concatenate(subbands, axis=-1) / SUBBAND_KNEE),
            ],
            axis=-1,
        )

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        batch, n_channels = mask.shape
        width = self.tokens * self.token_width
        images, subbands = jnp.split(features.swapaxes(1, 2), [int(np.prod(self.image))], axis=-1)

        from_subbands = _SubbandCNN(
            self.filters, self.kernels, self.stride, self.pool, width, self.dtype, name="subbands"
        )(subbands.reshape(-1, subbands.shape[-1]))
        images = Standardize(name="scale")(images.reshape(batch, n_channels, -1, *self.image), mask)
        from_images = DenseNet(
            train, self.dtype, self.axis_name, self.blocks, self.growth, self.remat, name="densenet"
        )(jax.nn.sigmoid(images).reshape(-1, *self.image))
        if from_images.shape[-1] != width:
            from_images = nn.Dense(width, dtype=self.dtype, name="image_tokens")(from_images)

        modalities = einops.rearrange(
            [from_subbands, from_images],
            "view (b c segment) (token d) -> (c view) (b segment) token d",
            b=batch,
            c=n_channels,
            token=self.tokens,
        )
        present = einops.repeat(mask, "b c -> (c 2) (b segment)", segment=self.segments)
        views = {}
        if self.attention:
            fusion = HierarchicalAttention(self.heads, self.dtype, name="attention")
            fused, weights = fusion(modalities, present)
            views["attention"] = weights.reshape(batch, -1, self.tokens, self.tokens).mean(1)
        else:
            fused = (modalities * present[..., None, None]).sum(0, dtype=jnp.float32)
            fused /= jnp.maximum(present.sum(0), 1)[:, None, None]

        x = nn.LayerNorm(1e-5, self.dtype, name="norm")(fused.reshape(batch, -1, width))
        if self.lstm:
            embedding = LSTM(self.hidden, dtype=self.dtype, name="lstm")(x)[:, -1]
        else:
            embedding = x.mean(1)
        x = Dropout(self.dropout, self.axis_name)(embedding, train=train)
        task, classes = self.spec.tasks[0]
        return Output({task: nn.Dense(classes, name="head")(x)}, embedding, views=views)

    @nn.nowrap
    def import_weights(self, variables: Variables, tensors: Mapping[str, np.ndarray]) -> Variables:
        """Loads the DenseNet from a torchvision or timm checkpoint."""
        own = {name: variables[name]["densenet"] for name in ("params", "batch_stats")}
        return variables | {
            name: variables[name] | {"densenet": arrays}
            for name, arrays in import_densenet(own, tensors).items()
        }

    @nn.nowrap
    def _check_settings(self) -> None:
        if len(self.image) != 2:
            raise ValueError(f"image={self.image} must give the scalogram's columns and scales")
        for name in ("filters", "kernels", "stride", "pool", "image", "growth", "token_width"):
            if min(np.ravel(getattr(self, name)), default=0) < 1:
                raise ValueError(f"{name}={getattr(self, name)} must be at least 1")


class _SubbandCNN(nn.Module):
    filters: int
    kernels: tuple[int, ...]
    stride: int
    pool: int
    width: int
    dtype: Any

    @nn.compact
    def __call__(self, subbands: jax.Array) -> jax.Array:
        x = subbands[..., None].astype(self.dtype)
        for index, taps in enumerate(self.kernels):
            if index == len(self.kernels) - 1 and x.shape[1] >= self.pool:
                x = ops.average_pool(x, self.pool)
            if x.shape[1] < taps:
                raise ValueError(
                    f"a segment's {subbands.shape[1]} TQWT coefficients are too few for kernels "
                    f"{self.kernels}, stride {self.stride} and pool {self.pool}; use fewer segments"
                )
            he = nn.initializers.he_normal()
            kernel, bias = Taps(self.filters, taps, True, he, name=f"conv{index}")(x.shape[-1])
            x = ops.convolve(x, kernel, "VALID", stride=1 if index else self.stride)
            x = nn.relu(x + bias.astype(x.dtype))
        return nn.Dense(self.width, dtype=self.dtype, name="dense")(x.reshape(x.shape[0], -1))
