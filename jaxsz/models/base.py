"""The contract between a model and everything that trains or runs it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

Variables = dict[str, Any]

INPUT_GAIN = "input_gain"
"""Among an adapted model's "batch_stats", the factor that brings its EEG to the source's size."""


@dataclass(frozen=True)
class Spec:
    """What a model reads and predicts.

    Attributes:
        channels: Channel names in input order, such as "FP1-F7" or "CZ".
        sfreq: Sampling rate in Hz.
        n_times: Samples in one input, context included.
        tasks: Each task's name and number of classes, the main task first.
    """

    channels: tuple[str, ...]
    sfreq: float
    n_times: int
    tasks: tuple[tuple[str, int], ...] = (("detection", 2),)


class Output(NamedTuple):
    """What a model returns for a batch.

    Attributes:
        logits: Float32 `[batch, class]` for each task.
        embedding: `[batch, feature]`, which adaptation aligns and t-SNE shows.
        penalties: Weighted loss terms that need no label, each `[batch]`.
        views: Arrays for figures, batch first: "channel_weights" `[batch, channel]`,
            "attention" `[batch, query, key]`, and "input" beside "reconstruction"
            `[batch, channel, time, frequency]`.
    """

    logits: Mapping[str, jax.Array]
    embedding: jax.Array
    penalties: Mapping[str, jax.Array] | None = None
    views: Mapping[str, jax.Array] | None = None


@dataclass(frozen=True)
class Stage:
    """One part of training.

    Attributes:
        name: The value of the model's `stage` field meanwhile.
        share: Its fraction of the training steps.
        frozen: Top-level parameter names that stay bit for bit the same.
    """

    name: str = ""
    share: float = 1.0
    frozen: tuple[str, ...] = ()


def amplified(eeg: jax.Array, variables: Mapping[str, Any]) -> jax.Array:
    """Microvolts as `Model.encode` takes them: float32, and times any `INPUT_GAIN`."""
    gain, eeg = variables.get("batch_stats", {}).get(INPUT_GAIN), eeg.astype(jnp.float32)
    return eeg if gain is None else gain * eeg


class Model(nn.Module):
    """Base class of every network. A subclass adds its settings as fields, and `classify`.

    Randomness comes from the "dropout" stream. Variables of the "scaling" collection are set
    once, by `init`, which training calls on windows of the training patients.

    Attributes:
        spec: The input and the tasks.
        dtype: The type of the computation. Parameters and logits stay float32.
        axis_name: The mapped axis that the batch is split over, under `pmap`.
        remat: Whether large blocks are recomputed in the backward pass.
        stage: The stage being trained; empty for the finished model.
    """

    spec: Spec
    dtype: Any = jnp.float32
    axis_name: str | None = None
    remat: bool = False
    stage: str = ""

    traced: ClassVar[tuple[str, ...]] = ()
    """Float settings that may hold a tracer, so trials that differ in them share a program."""

    multitask: ClassVar[bool] = False
    """Whether the model has a head for a second task."""

    any_montage: ClassVar[bool] = False
    """Whether the same parameters serve any `spec.channels`."""

    dense: ClassVar[bool] = False
    """Whether it reads strips. An input that is `k` times `frame_hop` longer than `spec.n_times`
    then gives `k` more rows of `Output`, one for each window in it: `[batch * step, ...]`."""

    def __call__(
        self, eeg: jax.Array, mask: jax.Array | None = None, *, train: bool = False
    ) -> Output:
        """Maps microvolts `[batch, time, channel]` to an `Output`.

        `mask` is bool `[batch, channel]`, false for a missing channel, which holds zeros.
        """
        n_times = None if self.dense else self.spec.n_times
        chex.assert_shape(eeg, (None, n_times, len(self.spec.channels)))
        if mask is None:
            mask = jnp.ones((eeg.shape[0], eeg.shape[2]), bool)
        eeg = amplified(eeg, self.variables)
        return self.classify(self.encode(eeg, mask), mask, train=train)

    def encode(self, eeg: jax.Array, mask: jax.Array) -> jax.Array:
        """The part that this stage does not train, such as spectra: `[batch, frame, ...]`.

        It is deterministic, treats each window alone and reads no traced setting, so training
        may keep its result instead of computing it in every epoch.
        """
        return eeg

    def condense(self, features: jax.Array) -> jax.Array:
        """A window's result of `encode` in a smaller form, for training to keep.

        It has no weights, and the `classify` of the same class must take either form.
        """
        return features

    def classify(self, features: jax.Array, mask: jax.Array, *, train: bool) -> Output:
        """The trained part, from the result of `encode`."""
        raise NotImplementedError

    @nn.nowrap
    def frame_hop(self) -> int | None:
        """Samples between the frames of `encode`, if overlapping windows can share them.

        A number promises that `encode` takes a signal of any length, and that a window which
        starts `k` hops into it has the signal's frames from `k` on.
        """
        return None

    @nn.nowrap
    def stages(self) -> tuple[Stage, ...]:
        """The stages of training, in order. Adaptation repeats them."""
        return (Stage(),)

    @nn.nowrap
    def constrain(self, params: Variables) -> Variables:
        """Projects the parameters after each update, as a max-norm does."""
        return params

    @nn.nowrap
    def import_weights(self, variables: Variables, tensors: Mapping[str, np.ndarray]) -> Variables:
        """Returns `variables` with pretrained `tensors` in place."""
        raise ValueError(f"{type(self).__name__} has no part that takes pretrained weights")
