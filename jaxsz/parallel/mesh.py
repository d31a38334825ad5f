"""Runs a function of one trial and a batch for a population of trials on many devices."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from data_pipeline.errors import InputError
from jaxsz import ops
from jaxsz.parallel.hardware import has_nvidia_gpu

logger = logging.getLogger(__name__)

BATCH_AXIS, TRIAL_AXIS = "batch", "trial"

Tree = Any
Function = Callable[[Tree, Tree], Tree]


def over_trials(function: Function) -> Function:
    """Maps `function(trial, batch)` over the leading axis of `trial`, with the batch shared."""

    def mapped(trials: Tree, batch: Tree) -> Tree:
        if len(jax.tree.leaves(trials)[0]) > 1:
            return jax.vmap(function, (0, None))(trials, batch)
        # A vmap of one would turn plain products and convolutions into slower batched ones.
        result = function(jax.tree.map(lambda leaf: leaf[0], trials), batch)
        return jax.tree.map(lambda leaf: leaf[None], result)

    return mapped


@dataclass(frozen=True)
class Placement:
    """Where trials and batches live: a mesh with a batch axis and a trial axis.

    Hosts divide the batch axis, so each one loads a contiguous share of every batch.

    Attributes:
        by_device: Whether `shard_map` gives each device its part, as a population needs. `vmap`
            groups its convolutions, and XLA splits those wrongly, or gathers their whole batch.
    """

    mesh: Mesh | AbstractMesh
    pmap: bool = False
    by_device: bool = False

    @classmethod
    def create(
        cls, rows: int, *, trials: int = 1, devices: int = 0, pmap: bool = False
    ) -> "Placement":
        """Takes as many of each host's devices as divide `rows`, up to `devices` if set."""
        hosts, available = jax.process_count(), jax.local_device_count()

        def across_trials(per_host: int) -> int:
            # Trials need no communication, so they take as many devices as divide them evenly.
            return 1 if pmap else math.gcd(trials, per_host)

        counts = range(min(devices or available, available), 0, -1)
        fitting = [n for n in counts if rows % (hosts * n // across_trials(n)) == 0]
        if not fitting:
            raise InputError(
                f"A batch of {rows} cannot be shared by {hosts} hosts. "
                f"Make train.batch_size a multiple of {hosts * counts[0]}."
            )
        chosen = [d for host in range(hosts) for d in jax.local_devices(host)[: fitting[0]]]
        grid = np.array(chosen).reshape(-1, across_trials(fitting[0]))
        _announce(len(chosen))
        return cls(Mesh(grid, (BATCH_AXIS, TRIAL_AXIS)), pmap, trials > 1 and grid.size > 1)

    @classmethod
    def alone(cls) -> "Placement":
        """One device of this host, whatever the others do."""
        _announce(1)
        return cls(Mesh(np.array([jax.local_devices()[:1]]), (BATCH_AXIS, TRIAL_AXIS)))

    @property
    def axis_name(self) -> str | None:
        """The axis that a step must reduce over itself, unless the compiler does."""
        return BATCH_AXIS if self.pmap or self.by_device else None

    @property
    def batch_shards(self) -> int:
        return self.mesh.shape[BATCH_AXIS]

    @property
    def hosts(self) -> int:
        return self.mesh.size // self.mesh.local_mesh.size  # type: ignore[union-attr]

    def own_share(self, rows: np.ndarray) -> np.ndarray:
        """The part of a global batch that this host loads."""
        return rows if self.hosts == 1 else np.split(rows, self.hosts)[jax.process_index()]

    def put_trials(self, trials: Tree) -> Tree:
        """Places NumPy arrays with a leading trial axis, which every host holds whole."""
        if self.pmap:
            return trials
        sharding = self._sharding(TRIAL_AXIS)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.array, trials),  # A copy, since the step donates its buffers.
        )

    def put_batch(self, batch: Tree) -> Tree:
        """Places this host's share of a batch."""
        if self.pmap:
            local = self.batch_shards // self.hosts
            return jax.tree.map(lambda leaf: leaf.reshape(local, -1, *leaf.shape[1:]), batch)
        if self.hosts == 1:
            return batch  # The jitted call shards NumPy arguments faster than Python can.
        put = functools.partial(jax.make_array_from_process_local_data, self._sharding(BATCH_AXIS))
        return jax.tree.map(put, batch)

    def send_batch(self, batch: Tree) -> Tree:
        """`put_batch` that starts the transfer now, for a thread that works ahead of the step."""
        if self.pmap or self.hosts > 1:
            return self.put_batch(batch)
        return jax.device_put(batch, self._sharding(BATCH_AXIS))

    def fetch(self, trials: Tree) -> Tree:
        """Copies arrays of all trials to every host."""
        if self.hosts > 1 and not self.pmap:
            trials = jax.jit(_identity, out_shardings=self._sharding())(trials)
        return jax.tree.map(np.array, jax.device_get(trials))

    def compile_step(self, step: Function) -> Function:
        """Compiles `(state, batch) -> (state, metrics)` for a population."""
        return self._compile_training(over_trials(step), P(TRIAL_AXIS))

    def compile_steps(self, step: Function) -> Callable[[Tree, Tree, np.integer], Tree]:
        """The same for several steps: `(state, batches, count) -> (state, metrics[step, trial])`.

        `batches` are `[row, step, ...]`, and the first `count` are taken. That is a number in the
        program, so a step gives the same result whichever others it is dispatched with.
        """
        steps = functools.partial(_take_steps, over_trials(step))
        return self._compile_training(steps, P(None, TRIAL_AXIS), P())

    def compile_forward(self, forward: Function) -> Function:
        """Compiles `(weights, batch) -> arrays`; every host gets them as `[trial, batch, ...]`."""
        if not self.pmap:
            results = P(TRIAL_AXIS, BATCH_AXIS)
            return self._jit(over_trials(forward), results, out_shardings=self._sharding())

        def gathered(weights: Tree, batch: Tree) -> Tree:
            return jax.lax.all_gather(forward(weights, batch), BATCH_AXIS, tiled=True)

        return self._pmap(over_trials(gathered))

    def _compile_training(self, function: Callable[..., Tree], metrics: P, *more: P) -> Any:
        if self.pmap:
            return self._pmap(function, *[None] * len(more))
        placed = self._sharding(TRIAL_AXIS), self._sharding()
        results = P(TRIAL_AXIS), metrics
        return self._jit(function, results, *more, out_shardings=placed, donate_argnums=0)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, P(*axes))

    def _jit(self, function: Callable[..., Tree], results: Tree, *more: P, **options: Any) -> Any:
        """`results` says how they lie as computed, and `more` how any further arguments do."""
        inputs = P(TRIAL_AXIS), P(BATCH_AXIS), *more
        if self.by_device:
            function = jax.shard_map(
                function, mesh=self.mesh, in_specs=inputs, out_specs=results, check_vma=False
            )
        if isinstance(self.mesh, Mesh):  # An abstract one stands for devices of any kind.
            options["compiler_options"] = ops.compiler_options()
        return jax.jit(function, in_shardings=[self._sharding(*each) for each in inputs], **options)

    def _pmap(self, function: Callable[..., Tree], *more: None) -> Any:
        devices, axes = list(self.mesh.devices.flat), (None, 0, *more)  # type: ignore[union-attr]
        return jax.pmap(function, BATCH_AXIS, in_axes=axes, out_axes=None, devices=devices)


def _take_steps(step: Function, state: Tree, batches: Tree, count: jax.Array) -> Tree:
    most = jax.tree.leaves(batches)[0].shape[1]
    if most == 1:
        state, metrics = step(state, jax.tree.map(lambda leaf: leaf[:, 0], batches))
        return state, jax.tree.map(lambda leaf: leaf[None], metrics)
    step = jax.jit(step)  # So that it is traced once, for the metrics' shapes and for the loop.

    def take(index: Any, carried: Tree) -> Tree:
        state, metrics = step(carried[0], jax.tree.map(lambda leaf: leaf[:, index], batches))
        return state, jax.tree.map(lambda kept, new: kept.at[index].set(new), carried[1], metrics)

    _, shapes = step.eval_shape(state, jax.tree.map(lambda leaf: leaf[:, 0], batches))
    blank = jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, take, (state, blank))


@functools.cache
def _announce(used: int) -> None:
    device, hosts = jax.local_devices()[0], jax.process_count()
    logger.info(
        "Using %d of %d device(s)%s: %s.",
        used,
        jax.device_count(),
        f" on {hosts} hosts" if hosts > 1 else "",
        device.device_kind,
    )
    if device.platform == "cpu" and not jax.config.values["jax_platforms"] and has_nvidia_gpu():
        logger.warning(
            "This machine has an NVIDIA GPU that JAX cannot see. In jaxsz's folder, run "
            "pip install '.[cuda]', or set JAX_PLATFORMS=cpu to stay on the CPU."
        )


def _identity(tree: Tree) -> Tree:
    return tree
