"""Cross-attention between modalities, chained over any number of them."""

import math
from typing import Any

import einops
import flax.linen as nn
import jax
import jax.numpy as jnp

from jaxsz import ops


def attend(
    query: jax.Array, key: jax.Array, value: jax.Array, heads: int
) -> tuple[jax.Array, jax.Array]:
    """Multi-head scaled dot-product attention over `[..., token, width]`.

    Returns:
        The result `[..., query, width]`, and the weights `[..., query, key]` averaged over heads.
    """
    query, key, value = (
        einops.rearrange(x, "... token (head d) -> ... head token d", head=heads)
        for x in (query, key, value)
    )
    scores = ops.matmul(query, key.mT) / math.sqrt(query.shape[-1])
    weights = jax.nn.softmax(scores.astype(jnp.float32))
    result = ops.matmul(weights.astype(value.dtype), value)
    return einops.rearrange(result, "... head token d -> ... token (head d)"), weights.mean(-3)


class HierarchicalAttention(nn.Module):
    """Fuses modalities one after another, with the same weights at every link.

    At each link the fused tokens and the next modality's attend to each other, and both results
    are pooled by a sum:

        fused += modality + attention(fused, modality) + attention(modality, fused)

    Attention reads layer-normalised tokens. A sum, where a mean of the pair would halve the past
    at every link, lets the first channel count as much as the last.
    """

    heads: int
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, modalities: jax.Array, present: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Fuses `[modality, batch, token, width]`, skipping where `present` is false.

        Returns:
            The sum over the modalities' number, `[batch, token, width]`, and the attention of
            the fused tokens (queries) to the modalities' (keys), averaged over heads and links.
        """
        _, batch, tokens, width = modalities.shape
        if tokens < 2:
            raise ValueError("attention needs at least 2 tokens: a single key always has weight 1")
        if self.heads < 1 or width % self.heads:
            raise ValueError(f"heads={self.heads} must divide a token's {width} features")
        initializer = nn.initializers.lecun_normal()
        into = self.param("query_key_value", initializer, (width, 3 * width)).astype(self.dtype)
        out_of = self.param("output", initializer, (width, width)).astype(self.dtype)

        def project(x: jax.Array) -> list[jax.Array]:
            normalised = jax.nn.standardize(x.astype(jnp.float32), epsilon=1e-5)
            return jnp.split(normalised.astype(self.dtype) @ into, 3, axis=-1)

        def link(carry: tuple[jax.Array, jax.Array], step: Any) -> tuple[Any, None]:
            fused, total_weights = carry
            modality, (query, key, value), linked = step
            fused_query, fused_key, fused_value = project(fused)
            towards, weights = attend(fused_query, key, value, self.heads)
            back, _ = attend(query, fused_key, fused_value, self.heads)
            fused += modality + linked * ((towards + back) @ out_of)
            return (fused, total_weights + linked * weights), None

        present = present[..., None, None]
        modalities = jnp.where(present, modalities, 0).astype(self.dtype)
        # The first modality that is present has nothing to attend to.
        linked = present & (present.cumsum(0) > 1)
        start = modalities[0].astype(jnp.float32), jnp.zeros((batch, tokens, tokens))
        steps = modalities[1:], project(modalities[1:]), linked[1:]
        (fused, weights), _ = jax.lax.scan(link, start, steps)
        return fused / jnp.maximum(present.sum(0), 1), weights / jnp.maximum(linked.sum(0), 1)
