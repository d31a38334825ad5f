"""Races of a recipe's training step and inference against a PyTorch twin."""

import copy
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import jax
import numpy as np
import torch

from data_pipeline.montage import MONTAGES
from experiments.races.flops import count_flops
from experiments.races.race import Options, Race, Work
from experiments.races.twins import agreement
from experiments.races.twins.base import Twin
from jaxsz import ops
from jaxsz.config import Config
from jaxsz.models import Model, Spec, Stage
from jaxsz.parallel.mesh import Placement, Tree
from jaxsz.recipes import load_recipe
from jaxsz.runs import network
from jaxsz.training import population
from jaxsz.training.packing import unpacked
from jaxsz.training.step import Program, State

# After one step of these, the optimiser's state is the gradient.
_KEEPING_THE_GRADIENT = {"train.optimizer": "sgd", "train.weight_decay": 0, "train.clip_norm": 0}
_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": functools.partial(torch.optim.Adam, fused=True),
    "adamw": functools.partial(torch.optim.AdamW, fused=True),
    "adadelta": torch.optim.Adadelta,
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9),
}

Build = Callable[[], tuple[Work, dict[str, Any]]]
"""Compiles our side, and gives it with its costs."""


@dataclass(frozen=True, kw_only=True)
class Workload:
    """A recipe on one batch of noise, in the step and the forward pass that `jaxsz train` runs.

    `train` and `infer` are rows.

    Attributes:
        recipe: The recipe's name. Its candidates are left out.
        twin: Builds the peer from our model.
        settings: Overrides, such as `{"train.batch_size": 16}`.
        n_channels: How many channels there are: up to 20 of the TCP montage, or CHB-MIT's.
        n_classes: Of the main task.
        second_classes: Of a second task, if any. Its labels are the main ones modulo this.
        stage: The stage to run; by default the finished model, with nothing frozen.
        encoded: Whether both sides start from the features that training keeps.
        steps: For a dense model, the windows in each strip.
        peer: The twin's name in the table.
        checked: Whether the twin must take our weights, and give our logits, loss and gradients.
        steady: The model's settings that turn its random draws off, for that check.
        torch_compile: The rows, of "train" and "infer", where `torch.compile` was seen to win.
    """

    recipe: str
    twin: Callable[[Any], Twin]
    settings: Mapping[str, Any] = field(default_factory=dict)
    n_channels: int = 20
    n_classes: int = 2
    second_classes: int = 0
    stage: str = ""
    encoded: bool = False
    steps: int = 1
    peer: str = "PyTorch"
    checked: bool = True
    steady: Mapping[str, float] = field(default_factory=dict)
    torch_compile: tuple[str, ...] = ()
    floor: float = 1.0
    goal: float = 3.0
    rounds: int = 5

    @functools.cached_property
    def config(self) -> Config:
        return load_recipe(self.recipe, {"candidates": {}, **self.settings})

    @functools.cached_property
    def spec(self) -> Spec:
        data = self.config.data
        seconds = (data.before_seconds, data.window_seconds, data.after_seconds)
        n_times = sum(round(part * data.sfreq) for part in seconds)
        channels = MONTAGES["tcp" if self.n_channels <= 20 else "chbmit"][: self.n_channels]
        tasks = (("detection", self.n_classes), ("second", self.second_classes))
        return Spec(tuple(channels), data.sfreq, n_times, tasks[: 1 + bool(self.second_classes)])

    @functools.cached_property
    def model(self) -> Model:
        return network.build_model(self.config, self.spec).clone(stage=self.stage)

    @functools.cached_property
    def signals(self) -> network.Batch:
        size, channels = self.config.train.batch_size, len(self.spec.channels)
        n_times = self.spec.n_times + (self.steps - 1) * round(self.spec.sfreq)
        noise = np.random.default_rng(0).standard_normal((size, n_times, channels), "f4")
        return {"eeg": 30 * noise, "mask": np.ones((size, channels), bool)}

    @functools.cached_property
    def labels(self) -> np.ndarray:
        return np.arange(self.config.train.batch_size, dtype=np.int32) % self.n_classes

    @functools.cached_property
    def weights(self) -> Tree:
        """Random weights `[1, ...]`. None is zero or one, so that the check sees them all."""
        rng = np.random.default_rng(0)

        def draw(path: Any, leaf: jax.ShapeDtypeStruct) -> np.ndarray:
            if path[-1].key in ("scale", "var", "deviation"):
                return rng.uniform(0.7, 1.3, leaf.shape).astype(np.float32)
            fan_in = np.prod(leaf.shape[:-1]) / 2 if "kernel" in path[-1].key else 50
            return rng.standard_normal(leaf.shape, "f4") / np.float32(np.sqrt(fan_in))

        whole = self.model.clone(stage="")
        shapes = jax.eval_shape(whole.init, jax.random.key(0), self.signals["eeg"][:2])
        settings = population.model_settings([self.config], whole)
        variables = jax.tree.map_with_path(draw, shapes)
        # Just within any max-norm, which braindecode applies in its forward pass.
        variables["params"] = jax.tree.map(lambda x: 0.99 * x, whole.constrain(variables["params"]))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], variables) | {
            network.SETTINGS: settings
        }

    @functools.cached_property
    def batch(self) -> network.Batch:
        if not self.encoded:
            return self.signals
        encode = network.compiled(network.kept_features, Placement.alone(), self.model)
        features = np.array(encode(self.weights, self.signals))[0]
        return {"features": features, "mask": self.signals["mask"]}

    def train(self, options: Options) -> Race:
        def build() -> tuple[Work, dict[str, Any]]:
            (program, start, batch), placement = self._start(), Placement.alone()
            state = placement.put_trials(start)
            step, costs = _compile(population.compiled_step(program, placement), state, batch)

            def ours() -> None:
                nonlocal state
                state, _ = jax.block_until_ready(step(state, batch))

            return ours, costs

        if self.checked and options.with_peers:
            steady = {f"model.{name}": value for name, value in self.steady.items()}
            settings = {**self.settings, **steady, **_KEEPING_THE_GRADIENT}
            dataclasses.replace(self, settings=settings)._check_gradients()
        labels = torch.tensor(self.labels).long()
        peers = {
            name: peer_step(twin, loss, inputs, labels, self.config)
            for name, twin, loss, inputs in self._peers(options, "train")
        }
        return self._race("training step", build, peers, options)

    def infer(self, options: Options) -> Race:
        def build() -> tuple[Work, dict[str, Any]]:
            weights, batch = jax.device_put((self.weights, self.batch))
            scores = network.compiled(network.scores, Placement.alone(), self.model)
            forward, costs = _compile(scores, weights, batch)
            return lambda: jax.block_until_ready(forward(weights, batch)), costs

        peers = {
            name: functools.partial(torch.inference_mode()(call), inputs)
            for name, _, call, inputs in self._peers(options, "infer")
        }
        race = self._race("inference", build, peers, options)
        if self.checked and options.with_peers:
            twin, logits = self.loaded_twin(), race.ours()["logits"]["detection"]  # type: ignore[operator,index]
            inputs = twin.arrange(torch.tensor(self._inputs()))
            agreement.check_logits(twin, inputs, np.asarray(logits[0]))
        return race

    def loaded_twin(self) -> Twin:
        twin = self.twin(self.model.clone(**{k: self.config.model[k] for k in self.model.traced}))
        if self.checked:
            twin.load(_only(self.weights))
        twin.smoothing = self.config.loss.label_smoothing
        return twin

    def _start(self) -> tuple[Program, State, network.Batch]:
        stage = next((s for s in self.model.stages() if s.name == self.stage), Stage())
        program = population.make_program(self.config, self.spec, stage)
        state = population.initial_state([self.config], program, self.weights, stage=0, steps=10**6)
        by_task = {name: self.labels % n_classes for name, n_classes in self.spec.tasks}
        return program, state, jax.device_put(self.batch | {"labels": by_task})

    def _check_gradients(self) -> None:
        program, state, batch = self._start()
        step = population.compiled_step(program, Placement.alone()).lower(state, batch)  # type: ignore[attr-defined]
        state, metrics = jax.device_get(
            step.compile(ops.compiler_options(runs_once=True))(state, batch)
        )
        frozen = jax.tree.map(np.zeros_like, self.weights["params"])
        gradients = self.weights | {"params": frozen | unpacked(state.optimizer)[-1].trace}
        twin, labels = self.loaded_twin(), torch.tensor(self.labels).long()
        inputs = twin.arrange(torch.tensor(self._inputs()))
        agreement.check_gradients(twin, inputs, labels, metrics["loss"].item(), _only(gradients))

    def _inputs(self) -> np.ndarray:
        return self.batch["features" if self.encoded else "eeg"]

    def _peers(self, options: Options, row: str) -> Iterator[tuple[str, Twin, Any, torch.Tensor]]:
        """Each way to run the twin: its name, its module, what to call, and the input."""
        twins = {self.peer: self.loaded_twin().train(row == "train")}
        inputs = twins[self.peer].arrange(torch.tensor(self._inputs()))
        formats = {4: torch.channels_last, 5: torch.channels_last_3d}
        if any(weight.ndim in formats for weight in twins[self.peer].parameters()):
            twins[f"{self.peer}, channels last"] = other = copy.deepcopy(twins[self.peer])
            for weight in other.parameters():
                if weight.ndim in formats:
                    weight.data = weight.data.to(memory_format=formats[weight.ndim])
        for name, twin in twins.items():
            yield name, twin, twin.loss if row == "train" else twin, inputs
        if options.torch_compile or row in self.torch_compile:
            torch.compiler.reset()
            twin = copy.deepcopy(twin)
            call = torch.compile(twin.loss if row == "train" else twin)
            yield f"{name}, compiled", twin, call, inputs

    def _race(self, what: str, build: Build, peers: Mapping[str, Work], options: Options) -> Race:
        ours, costs = build()
        with mock.patch.dict(os.environ, JAXSZ_KERNELS="0"):
            without_kernels = build()[0] if options.with_peers else None
        return Race(
            work=f"{what}, {' × '.join(map(str, self._inputs().shape))}",
            ours=ours,
            without_kernels=without_kernels,
            peers=peers,
            floor=self.floor,
            goal=self.goal,
            rounds=self.rounds,
            **costs,
        )


def peer_step(
    twin: Twin, loss: Any, inputs: torch.Tensor, labels: torch.Tensor, config: Config
) -> Callable[[], None]:
    """One update of `twin` with the recipe's optimiser."""
    train = config.train
    optimizer = _OPTIMIZERS[train.optimizer](
        twin.parameters(), lr=train.learning_rate, weight_decay=train.weight_decay
    )

    def step() -> None:
        optimizer.zero_grad()
        loss(inputs, labels).backward()
        optimizer.step()

    return step


def _only(trials: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], trials)


def _compile(function: Any, *arguments: Tree) -> tuple[Any, dict[str, Any]]:
    """A jitted function compiled ahead of time, and its costs as fields of a `Race`."""
    jax.clear_caches()  # Another row may have traced it, or with other forms.
    start = time.perf_counter()
    traced = function.trace(*arguments)
    compiled = traced.lower().compile()
    seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return compiled, {
        "compile_s": seconds,
        "flops": count_flops(traced.jaxpr.jaxpr),
        "peak_bytes": held + memory.temp_size_in_bytes,
    }
