"""The domain discriminator, and the two ways to train a model against it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from jaxsz.layers import reverse_gradient
from jaxsz.parallel.mesh import Tree

TARGET_STATISTICS = "target_stats"
"""While a model adapts, its weights may hold the target's "batch_stats" beside the source's."""

_CRITIC_OPTIMIZER = optax.adam(1e-3)


class Critic(nn.Module):
    """The log-odds that an embedding comes from the target."""

    width: int = 64

    @nn.compact
    def __call__(self, embedding: jax.Array) -> jax.Array:
        hidden = nn.relu(nn.Dense(self.width)(embedding.astype(jnp.float32)))
        return nn.Dense(1)(nn.relu(nn.Dense(self.width)(hidden)))[:, 0]


def for_target(weights: Tree) -> Tree:
    """The weights as they read the target, which is how a run saves them."""
    weights = dict(weights)
    if TARGET_STATISTICS in weights:
        weights["batch_stats"] = weights.pop(TARGET_STATISTICS)
    return weights


def init_critic(key: jax.Array, features: int) -> Tree:
    variables = Critic().init(key, jnp.zeros((1, features)))
    return variables, _CRITIC_OPTIMIZER.init(variables)


def update_critic(critic: Tree, gradients: Tree) -> Tree:
    variables, optimizer = critic
    updates, optimizer = _CRITIC_OPTIMIZER.update(gradients[0], optimizer)
    return optax.apply_updates(variables, updates), optimizer


def ramp(progress: jax.Array) -> jax.Array:
    """From 0 to 1, so that an untrained discriminator does not push the model about."""
    return 2 / (1 + jnp.exp(-10 * progress)) - 1


def adversarial_loss(
    method: str,
    critic: Tree,
    embedding: jax.Array,
    domain: jax.Array,
    weight: jax.Array,
    strength: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A term whose gradient trains the critic and turns the model against it; the critic's loss.

    `domain` is 1 for a target window, and `weight` is each window's part in the loss.
    """

    def loss(variables: Tree, features: jax.Array, target: jax.Array) -> jax.Array:
        losses = optax.sigmoid_binary_cross_entropy(Critic().apply(variables, features), target)
        return (weight * losses).sum() / weight.sum()

    if method == "reversal":
        telling = loss(critic, reverse_gradient(embedding, strength), domain)
        return telling, telling
    telling = loss(critic, jax.lax.stop_gradient(embedding), domain)
    confusion = loss(jax.lax.stop_gradient(critic), embedding, jnp.full_like(domain, 0.5))
    return telling + strength * confusion, telling
