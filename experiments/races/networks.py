"""Races of a recipe's training step and inference against a PyTorch twin."""

import copy
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import torch

from data_pipeline.montage import MONTAGES
from experiments.races.flops import count_flops
from experiments.races.race import Options, Race
from experiments.races.twins.base import Twin
from jaxsz.config import Config
from jaxsz.models import Model, Spec, Stage
from jaxsz.parallel.mesh import Placement, Tree
from jaxsz.recipes import load_recipe
from jaxsz.runs import network
from jaxsz.training import population

_TOLERANCE = 2e-3
_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": functools.partial(torch.optim.Adam, fused=True),
    "adamw": functools.partial(torch.optim.AdamW, fused=True),
    "adadelta": torch.optim.Adadelta,
    "sgd": functools.partial(torch.optim.SGD, momentum=0.9),
}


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
        encoded: Whether both sides start from the result of `Model.encode`.
        peer: The twin's name in the table.
        checked: Whether the twin must take our weights and give our logits.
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
    peer: str = "PyTorch"
    checked: bool = True
    torch_compile: tuple[str, ...] = ()
    floor: float = 1.0
    goal: float = 1.5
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
        tasks = (("task", self.n_classes), ("second", self.second_classes))
        return Spec(tuple(channels), data.sfreq, n_times, tasks[: 1 + bool(self.second_classes)])

    @functools.cached_property
    def model(self) -> Model:
        return network.build_model(self.config, self.spec).clone(stage=self.stage)

    @functools.cached_property
    def signals(self) -> network.Batch:
        size, channels = self.config.train.batch_size, len(self.spec.channels)
        noise = np.random.default_rng(0).standard_normal((size, self.spec.n_times, channels), "f4")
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
        variables["params"] = whole.constrain(variables["params"])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], variables) | {
            network.SETTINGS: settings
        }

    @functools.cached_property
    def batch(self) -> network.Batch:
        if not self.encoded:
            return self.signals
        encode = network.compiled(network.encode, Placement.alone(), self.model)
        features = np.array(encode(self.weights, self.signals))[0]
        return {"features": features, "mask": self.signals["mask"]}

    def train(self, options: Options) -> Race:
        config, placement = self.config, Placement.alone()
        stage = next((s for s in self.model.stages() if s.name == self.stage), Stage())
        program = population.make_program(config, self.spec, stage)
        state = placement.put_trials(
            population.initial_state([config], program, self.weights, stage=0, steps=10**6)
        )
        by_task = {name: self.labels % n_classes for name, n_classes in self.spec.tasks}
        batch = jax.device_put(self.batch | {"labels": by_task})
        step, costs = _compile(population.compiled_step(program, placement), state, batch)

        def ours() -> None:
            nonlocal state
            state, _ = jax.block_until_ready(step(state, batch))

        labels = torch.tensor(self.labels).long()
        peers = {
            name: peer_step(twin, loss, inputs, labels, config)
            for name, twin, loss, inputs in self._peers(options, "train")
        }
        return self._race("training step", ours, peers, costs)

    def infer(self, options: Options) -> Race:
        weights, batch = jax.device_put((self.weights, self.batch))
        scores = network.compiled(network.scores, Placement.alone(), self.model)
        forward, costs = _compile(scores, weights, batch)
        peers = {
            name: functools.partial(torch.no_grad()(call), inputs)
            for name, _, call, inputs in self._peers(options, "infer")
        }
        if self.checked:
            logits = np.asarray(forward(weights, batch)["logits"]["task"][0])
            twin = self.loaded_twin().eval()
            with torch.no_grad():
                theirs = twin.logits_to_check(twin.arrange(torch.tensor(self._inputs())))
            check_logits(logits, theirs.numpy())
        return self._race(
            "inference", lambda: jax.block_until_ready(forward(weights, batch)), peers, costs
        )

    def loaded_twin(self) -> Twin:
        twin = self.twin(self.model.clone(**{k: self.config.model[k] for k in self.model.traced}))
        if self.checked:
            twin.load(jax.tree.map(lambda leaf: leaf[0], self.weights))
        return twin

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

    def _race(self, what: str, ours: Any, peers: Any, costs: dict[str, Any]) -> Race:
        return Race(
            work=f"{what}, {' × '.join(map(str, self._inputs().shape))}",
            ours=ours,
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


def check_logits(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Both sides must agree to a small share of how much the logits differ between windows."""
    error, spread = np.abs(ours - theirs).max(), np.ptp(ours, axis=0).max()
    if not error < _TOLERANCE * spread:
        raise AssertionError(f"The twin's logits are off by {error:.3g}; ours span {spread:.3g}.")


def _compile(function: Any, *arguments: Tree) -> tuple[Any, dict[str, Any]]:
    """A jitted function compiled ahead of time, and its costs as fields of a `Race`."""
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
