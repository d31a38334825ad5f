"""A batch of two domains, their discriminator, and the two ways to train a model against it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from data_pipeline.sampling.tasks import Task
from jaxsz.layers import reverse_gradient
from jaxsz.layers.randomness import row_keys
from jaxsz.models.base import amplified
from jaxsz.parallel.mesh import Tree

TARGET_STATISTICS = "target_stats"
"""While a model adapts, its weights may hold those "batch_stats" in which the target differs."""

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
        weights["batch_stats"] = weights["batch_stats"] | weights.pop(TARGET_STATISTICS)
    return weights


def apart(batch: Tree) -> list[Tree]:
    """The source's half of a batch and the target's, whose rows take turns."""
    pairs = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), batch)
    return [jax.tree.map(lambda x, i=i: x[:, i], pairs) for i in (0, 1)]


def in_turn(source: Tree, target: Tree, pairs: int) -> Tree:
    """The reverse of `apart`. A strip's several rows of output stay together."""

    def join(*both: jax.Array) -> jax.Array:
        rest = both[0].shape[1:]
        return jnp.stack([x.reshape(pairs, -1, *rest) for x in both], 1).reshape(-1, *rest)

    return jax.tree.map(join, source, target)


def overlaid(
    task: Task, weights: Tree, batch: Tree, key: jax.Array, axis_name: str | None
) -> jax.Array:
    """The batch's EEG at the source's size, with some target background in each source window.

    If all seizures came from one site, the site would give the class away.
    """
    source, target = apart(batch)
    pairs = len(source["mask"])
    guesses = target["labels"][task.name].reshape(pairs, -1)
    is_background = (guesses >= 0).any(1) & ~jnp.isin(guesses, jnp.array(task.seizure)).any(1)
    share = is_background * jax.vmap(jax.random.uniform)(row_keys(key, pairs, axis_name))
    sized = amplified(target["eeg"], for_target(weights))
    added = share[:, None, None] * source["mask"][:, None] * sized
    return in_turn(source["eeg"] + added, sized, pairs)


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
