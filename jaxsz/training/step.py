"""The training step: a pure function `(state, batch) -> (state, metrics)` of one trial."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from data_pipeline.sampling.tasks import Task
from jaxsz.augment import Augment, augment
from jaxsz.losses import Term, cross_entropy
from jaxsz.models import Model, Output
from jaxsz.parallel.mesh import Tree
from jaxsz.runs.network import Batch, apply
from jaxsz.training import domains
from jaxsz.training.adadelta import scale_by_adadelta
from jaxsz.training.packing import Packed

_WARM_UP_SHARE = 0.05


class State(NamedTuple):
    """Everything that differs between the trials of a population.

    Attributes:
        step: Steps taken in this stage.
        key: The stage's random key, as raw data so that a checkpoint can hold it.
        weights: Flax's collections, and the model's traced settings.
        optimizer: The state of the optimiser of the trainable parameters, as `Packed`.
        numbers: The traced settings of training by dotted key, and "stage_steps".
        critic: The domain discriminator's parameters and optimiser state, when adapting.
    """

    step: jax.Array
    key: jax.Array
    weights: Tree
    optimizer: Tree
    numbers: dict[str, jax.Array]
    critic: Tree = ()


@dataclass(frozen=True, kw_only=True)
class Program:
    """Everything that shapes the compiled step. Equal programs compile once.

    Attributes:
        overlay: The main task, if the target is mostly of one class. The domains then share their
            statistics, and the target's background is laid over the source's windows.
    """

    model: Model
    frozen: tuple[str, ...] = ()
    loss: tuple[Term, ...]
    optimizer: str = "adam"
    schedule: str = "constant"
    clip_norm: float = 0.0
    accumulate: int = 1
    augmentation: Augment | None = None
    adaptation: str | None = None
    overlay: Task | None = None

    def trainable(self, params: Tree) -> Tree:
        return {name: value for name, value in params.items() if name not in self.frozen}

    def transformation(self, numbers: dict[str, Any]) -> optax.GradientTransformation:
        """The update before the learning rate. Decay joins the gradient, except in AdamW."""
        decay = optax.add_decayed_weights(numbers["train.weight_decay"])
        chains = {
            "adam": lambda: [decay, optax.scale_by_adam()],
            "adamw": lambda: [optax.scale_by_adam(), decay],
            "adadelta": lambda: [decay, scale_by_adadelta(numbers["train.rho"])],
            "sgd": lambda: [decay, optax.trace(numbers["train.rho"])],
        }
        clip = [optax.clip_by_global_norm(self.clip_norm)] if self.clip_norm else []
        return optax.chain(*clip, *chains[self.optimizer]())


def train_step(program: Program, state: State, batch: Batch) -> tuple[State, dict[str, jax.Array]]:
    """One update. `batch` has inputs, `labels` by task and, to adapt, `domain` and `weight`."""
    progress = state.step / state.numbers["stage_steps"]
    gradients, statistics, metrics = _accumulate(program, state, batch, progress)
    if program.model.axis_name:
        gradients = jax.lax.pmean(gradients, program.model.axis_name)

    params = Packed.of(program.trainable(state.weights["params"]))
    updates, optimizer = program.transformation(state.numbers).update(
        Packed.of(gradients[0]), state.optimizer, params
    )
    rate = state.numbers["train.learning_rate"]
    if program.schedule == "cosine":
        warm_up = jnp.minimum((state.step + 1) / (_WARM_UP_SHARE * state.numbers["stage_steps"]), 1)
        rate = rate * warm_up * (1 + jnp.cos(jnp.pi * progress)) / 2
    params = jax.tree.map(lambda value, update: value - rate * update, params, updates).unpack()
    params = program.trainable(program.model.constrain(state.weights["params"] | params))
    weights = state.weights | statistics | {"params": state.weights["params"] | params}

    new = state._replace(weights=weights, optimizer=optimizer)
    if program.adaptation:
        judged = state._replace(critic=domains.update_critic(state.critic, gradients[1]))
        if program.adaptation == "alternation":
            new = jax.tree.map(lambda a, b: jnp.where(state.step % 2 == 0, a, b), judged, new)
        else:
            new = new._replace(critic=judged.critic)
    return new._replace(step=state.step + 1), metrics


def _accumulate(program: Program, state: State, batch: Batch, progress: jax.Array) -> Tree:
    """Mean gradients and metrics over the micro-batches, and the statistics after the last."""
    key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.step)
    learned = (program.trainable(state.weights["params"]), state.critic[:1])
    count, total = program.accumulate, None
    statistics: Tree = {}
    # A Python loop, since convolutions inside `scan` miss the CPU's fast layout.
    for index in range(count):
        # Every count-th row, so that each micro-batch is spread over all devices.
        micro = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:])[:, index], batch)  # noqa: B023
        if total is not None:  # One at a time, or the compiler may keep all activations at once.
            micro, total = jax.lax.optimization_barrier((micro, total))
        gradients, (statistics, metrics) = jax.grad(_loss, argnums=1, has_aux=True)(
            program,
            learned,
            state._replace(weights=state.weights | statistics),
            micro,
            jax.random.fold_in(key, index),
            progress,
        )
        total = optax.tree.add(total, (gradients, metrics)) if total else (gradients, metrics)
    gradients, metrics = jax.tree.map(lambda x: x / count, total)
    return gradients, statistics, metrics


def _loss(
    program: Program, learned: Tree, state: State, batch: Batch, key: jax.Array, progress: jax.Array
) -> tuple[jax.Array, Tree]:
    model, (params, critic) = program.model, learned
    augment_key, dropout_key = jax.random.split(key)
    if program.augmentation:
        eeg, mask = augment(
            program.augmentation,
            augment_key,
            batch["eeg"].astype(jnp.float32),
            batch["mask"],
            channels=model.spec.channels,
            axis_name=model.axis_name,
        )
        batch = batch | {"eeg": eeg, "mask": mask}
    weights = state.weights | {"params": state.weights["params"] | params}
    if program.overlay:
        overlay_key, dropout_key = jax.random.split(dropout_key)
        eeg = domains.overlaid(program.overlay, weights, batch, overlay_key, model.axis_name)
        batch = batch | {"eeg": eeg}
    if domains.TARGET_STATISTICS in weights and not program.overlay:
        output, changed = _forward_by_domain(model, weights, batch, dropout_key)
    else:
        output, changed = _forward(model, weights, batch, dropout_key)
    statistics = {
        collection: state.weights[collection] | program.trainable(values)
        for collection, values in changed.items()
        if values
    }

    targets = {name: batch[name] for name in ("labels", "domain", "weight") if name in batch}
    if model.dense:  # A strip has a label for each step, and the output a row.
        steps = len(output.embedding) // len(batch["mask"])
        targets = jax.tree.map(
            lambda x: jnp.broadcast_to(x.reshape(len(x), -1), (len(x), steps)).ravel(), targets
        )
    if model.axis_name:  # Every device takes the loss of the whole batch, so WMW pairs are global.
        output, targets = jax.lax.all_gather((output, targets), model.axis_name, tiled=True)
    loss = supervised_loss(
        program, state.numbers, output.logits, output.penalties or {}, targets["labels"]
    )
    metrics = {"loss": loss}
    if program.adaptation:
        strength = state.numbers["adapt.strength"] * domains.ramp(progress)
        term, metrics["domain_loss"] = domains.adversarial_loss(
            program.adaptation,
            critic[0],
            output.embedding,
            targets["domain"],
            targets["weight"],
            strength,
        )
        loss += term
    return loss, (statistics, metrics)


def _forward(model: Model, weights: Tree, batch: Batch, key: jax.Array) -> tuple[Output, Tree]:
    """The output in training, and the collections that it changes."""
    output, changed = apply(
        model, weights, batch, train=True, rngs={"dropout": key}, mutable=["batch_stats"]
    )
    return output._replace(views=None), changed


def _forward_by_domain(
    model: Model, weights: Tree, batch: Batch, key: jax.Array
) -> tuple[Output, Tree]:
    """The same, with each domain's own statistics."""
    halves, keys = domains.apart(batch), jax.random.split(key)
    source, changed = _forward(model, weights, halves[0], keys[0])
    target, own = _forward(model, domains.for_target(weights), halves[1], keys[1])
    output = domains.in_turn(source, target, len(halves[0]["mask"]))
    return output, changed | {domains.TARGET_STATISTICS: own["batch_stats"]}


def supervised_loss(
    program: Program, numbers: dict[str, Any], logits: Tree, penalties: Tree, labels: Tree
) -> jax.Array:
    """The tasks' losses, and the model's own penalties."""
    (main, _), *others = program.model.spec.tasks
    smoothing = numbers["loss.label_smoothing"]
    loss = sum(term(logits[main], labels[main], numbers) for term in program.loss)
    for name, _ in others:
        second = cross_entropy(logits[name], labels[name], smoothing=smoothing)
        loss = (1 - numbers["loss.alpha"]) * loss + numbers["loss.alpha"] * second
    own = sum(penalty.astype(jnp.float32).mean() for penalty in penalties.values())
    return numbers["loss.weight"] * loss + own
