"""Multi-view autoencoders (Yuan et al. 2019, doi:10.1109/JBHI.2018.2871678)."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops
from jaxsz.layers.autoencoders import ConvAutoencoder, DenoisingAutoencoder
from jaxsz.layers.randomness import Dropout
from jaxsz.models.base import Output
from jaxsz.models.stft_input import StftModel


class MultiView(StftModel):
    """A detector on the codes of a cross-channel and an intra-channel autoencoder.

    Attributes:
        kind: "conva" (convolutional) or "ssda" (stacked sparse denoising).
        view: "s" for the cross-channel autoencoder, "c" for the intra-channel one, "m" for both.
        code: The length of each code, the paper's p.
        hidden: Units of the detector's dense layer, the paper's u.
        alpha: The share of channels that the channel-aware module keeps; 1 turns it off.
        beta2: The weight of reconstruction, beside a weight of 1 for classification.
        filters: Maps of the blocks of "conva".
        units: Units of the layers of "ssda" before its code.
        corruption: The share of the input that "ssda" loses in training.
        sparsity: The weight of the mean of the codes of "ssda", which are not negative.
        dropout: The rate before the last layer.
    """

    kind: str = "conva"
    view: str = "m"
    code: int = 128
    hidden: int = 128
    alpha: float = 0.5
    beta2: float = 0.1
    filters: tuple[int, ...] = (16, 8)
    units: tuple[int, ...] = (256,)
    corruption: float = 0.2
    sparsity: float = 0.01
    dropout: float = 0.5

    traced: ClassVar[tuple[str, ...]] = ("alpha", "beta2")

    @nn.compact
    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        self._check_settings()
        images = ops.moveaxis(self.centred_images(features, mask), 2, 1)  # One for each channel.
        target = images / 4 + 0.5
        batch, n_channels, *size = target.shape
        codes, error, activity = [], jnp.zeros(batch), jnp.zeros(batch)

        if self.view != "c":
            code, logits = self._autoencoder("cross")(ops.moveaxis(images, 1, -1), train)
            logits = ops.moveaxis(logits, -1, 1)
            error += _error(logits, target, mask)
            activity += code.mean(1)
            codes.append(code)
        if self.view != "s":
            code, logits = self._autoencoder("intra")(images.reshape(-1, *size, 1), train)
            logits = logits.reshape(target.shape)
            code = code.reshape(batch, n_channels, -1) * mask[..., None]
            error += _error(logits, target, mask)
            activity += code.mean(2).sum(1) / jnp.maximum(mask.sum(1), 1)
            if train:
                code = keep_active_channels(code, mask, self.alpha, self.axis_name)
            codes.append(code.reshape(batch, -1))

        x = jnp.concatenate(codes, axis=1)
        x = nn.Dense(self.hidden, use_bias=False, dtype=self.dtype, name="dense")(x)
        x = nn.BatchNorm(not train, momentum=0.9, axis_name=self.axis_name, name="norm")(x)
        embedding = nn.relu(x)
        x = Dropout(self.dropout, self.axis_name)(embedding, train=train)
        task, classes = self.spec.tasks[0]
        penalties = {"reconstruction": self.beta2 * error}
        if self.kind == "ssda":
            penalties["sparsity"] = self.sparsity * activity
        views = {"input": target, "reconstruction": jax.nn.sigmoid(logits.astype(jnp.float32))}
        return Output({task: nn.Dense(classes, name="head")(x)}, embedding, penalties, views)

    @nn.nowrap
    def _autoencoder(self, name: str) -> nn.Module:
        kind: Any = ConvAutoencoder if self.kind == "conva" else DenoisingAutoencoder
        shape = (
            (self.filters, self.code)
            if self.kind == "conva"
            else ((*self.units, self.code), self.corruption)
        )
        module = nn.remat(kind, static_argnums=(2,)) if self.remat else kind
        return module(*shape, self.dtype, self.axis_name, name=name)

    @nn.nowrap
    def _check_settings(self) -> None:
        if self.kind not in ("conva", "ssda"):
            raise ValueError(f"kind must be 'conva' or 'ssda', not {self.kind!r}")
        if self.view not in ("s", "c", "m"):
            raise ValueError(f"view must be 's', 'c' or 'm', not {self.view!r}")
        if isinstance(self.alpha, int | float) and not 0 < self.alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, not {self.alpha}")


def keep_active_channels(
    codes: jax.Array, mask: jax.Array, share: jax.Array | float, axis_name: str | None = None
) -> jax.Array:
    """The channel-aware module: keeps the codes that lie furthest from their channel's mean.

    Args:
        codes: `[batch, channel, feature]`.
        mask: Bool `[batch, channel]`. A missing channel is never kept and enters no mean.
        share: The part of each window's channels to keep, at least one. It may be traced.
        axis_name: The mapped axis over which the batch, and so the mean, extends.

    Returns:
        `codes` with the others set to zero and the kept ones scaled up, as dropout does.
    """
    values = jnp.where(mask[..., None], jax.lax.stop_gradient(codes).astype(jnp.float32), 0)
    total, count = values.sum(0), mask.sum(0)
    if axis_name is not None:
        total, count = jax.lax.psum((total, count), axis_name)
    energy = jnp.square(values - total / jnp.maximum(count, 1)[:, None]).sum(-1)
    energy = jnp.where(mask, energy, -1)
    # Ranks by comparison: unlike top_k, they allow a traced count. Ties go to the earlier channel.
    own, other = energy[:, :, None], energy[:, None, :]
    earlier = jnp.tri(mask.shape[1], k=-1, dtype=bool)
    rank = ((other > own) | ((other == own) & earlier)).sum(-1)
    n_present = mask.sum(1, keepdims=True)
    n_kept = jnp.maximum(jnp.floor(share * n_present + 0.5), 1)
    weight = jnp.where(mask & (rank < n_kept), n_present / n_kept, 0)
    return codes * weight[..., None].astype(codes.dtype)


def _error(logits: jax.Array, target: jax.Array, mask: jax.Array) -> jax.Array:
    """A view's binary cross-entropy, `[batch]`: the mean over the channels that are present.

    The paper's equation 4 sums over the channels in both views, so they weigh the same here too.
    """
    logits = logits.astype(jnp.float32)
    errors = (ops.softplus(logits) - target * logits).mean((2, 3))
    return jnp.where(mask, errors, 0).sum(1) / jnp.maximum(mask.sum(1), 1)
