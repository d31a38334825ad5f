"""One way to get logits, whether a run holds a network, an ensemble or a classical baseline."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from data_pipeline.sampling.strips import Strips
from data_pipeline.signal.streaming import Strip
from data_pipeline.signal.windows import Windows
from jaxsz.config import Config
from jaxsz.config.settings import BASELINE, architecture
from jaxsz.models import Spec
from jaxsz.parallel.hosts import is_primary
from jaxsz.parallel.mesh import Function, Placement, Tree
from jaxsz.runs import network
from jaxsz.runs.network import Batch, Load

_BASELINE_BATCH = 256
_STRIP_STEPS, _STRIPS_PER_DEVICE = 64, 8
_LEAST_FILL = 0.7  # Of a strip's steps. The others are scored too, and dropped.
_LARGER, _LARGE_BYTES = 4, 2**24
_MANY_WINDOWS = 4096  # A smaller job stays with the program that validation has compiled.


def load_windows(windows: Windows) -> Load:
    def load(rows: np.ndarray) -> Batch:
        eeg, mask = windows.gather(rows)
        return {"eeg": eeg, "mask": mask}

    return load


def _load_strip(strip: Strip, mask: np.ndarray, n_times: int) -> Load:
    def load(rows: np.ndarray) -> Batch:
        eeg = np.stack([strip.signal[start : start + n_times] for start in strip.starts[rows]])
        return {"eeg": eeg, "mask": np.tile(mask, (len(rows), 1))}

    return load


def progress_bar(total: int, description: str | None) -> tqdm:
    quiet = None if description and is_primary() else True
    return tqdm(total=total, desc=description, unit="window", leave=False, delay=2, disable=quiet)


def large_batch(config: Config, spec: Spec, placement: Placement) -> int:
    """Inference keeps no activations, so it has room for more rows, unless memory is short."""
    rows = config.train.batch_size // config.train.accumulate
    held = 2 * rows * spec.n_times * len(spec.channels) / placement.batch_shards
    return rows if config.train.remat else rows * min(math.ceil(_LARGE_BYTES / held), _LARGER)


class NetworkScorer:
    """The mean over an ensemble's members; an ordinary run has one."""

    def __init__(self, config: Config, spec: Spec, weights: Tree, placement: Placement) -> None:
        self.model = network.build_model(config, spec)
        self.batch_size = config.train.batch_size // config.train.accumulate
        self.large_batch = large_batch(config, spec, placement)
        self.placement = placement
        self.weights = placement.put_trials(weights)

    def score(self, load: Load, n_rows: int, description: str | None = None) -> Tree:
        size = self.large_batch if n_rows >= _MANY_WINDOWS else self.batch_size
        forward = network.compiled(network.scores, self.placement, self.model)
        return self.combine(self._run(forward, load, n_rows, size, description))

    def logits(self, windows: Windows, description: str | None = None) -> Tree:
        """Overlapping windows are joined into strips, which share their frames."""
        hop, shards = self.model.frame_hop(), self.placement.batch_shards
        stride = math.lcm(windows.grid.stride, hop) if hop else windows.n_times
        if self.model.dense:
            steps, size = _STRIP_STEPS, _STRIPS_PER_DEVICE * shards
        else:
            steps = min(_STRIP_STEPS // 2, self.large_batch // shards) or 1
            size = self.large_batch // steps
        strips = Strips.of(windows, stride, steps) if stride < windows.n_times else None
        if not strips or (len(windows) < _LEAST_FILL * strips.rows.size and not self.model.dense):
            return self.score(load_windows(windows), len(windows), description)["logits"]
        forward = network.compiled(network.strip_scores, self.placement, self.model, stride)
        results = self._run(
            forward, load_windows(strips.windows), len(strips.rows), size, description, steps
        )
        strip, step = np.divmod(strips.places, steps)
        logits = network.join_rows([result["logits"] for result in results])
        return self.combine([jax.tree.map(lambda x: x[:, strip, step], logits)])

    def _run(
        self, forward: Function, load: Load, n_rows: int, size: int, title: str | None, per: int = 1
    ) -> list[Tree]:
        """Each of the rows stands for `per` windows."""
        results = []
        with progress_bar(n_rows * per, title) as bar:
            for result in network.each_batch(
                forward, self.weights, load, n_rows, size, self.placement
            ):
                results.append(result)
                bar.update(jax.tree.leaves(result)[0].shape[1] * per)
        return results

    def score_strip(self, strip: Strip, mask: np.ndarray) -> Tree:
        hop, n_times, count = self.model.frame_hop(), self.model.spec.n_times, len(strip.starts)
        stride = int(strip.starts[1]) if count > 1 else n_times
        size = _STRIP_STEPS * _STRIPS_PER_DEVICE // 2 if self.model.dense else self.batch_size
        if hop is None or stride % hop or stride >= n_times:
            return self.score(_load_strip(strip, mask, n_times), count)
        forward = network.compiled(network.strip_scores, self.placement, self.model, stride)
        length = (size - 1) * stride + n_times
        pending = []
        for first in range(0, count, size):
            signal = strip.signal[first * stride : first * stride + length]
            eeg = np.pad(signal, ((0, length - len(signal)), (0, 0)))
            pending.append(forward(self.weights, {"eeg": eeg[None], "mask": mask[None]}))
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[:, 0], pending)
        return jax.tree.map(lambda leaf: leaf[:count], self.combine(results))

    def combine(self, results: list[Tree]) -> Tree:
        """From batches `[member, row, ...]` to `[row, ...]`."""
        return jax.tree.map(lambda leaf: leaf.mean(0), network.join_rows(results))


class BaselineScorer:
    def __init__(self, config: Config, spec: Spec, weights: Tree) -> None:
        self.baseline, self.spec, self.weights = build_baseline(config, spec), spec, weights

    def score(self, load: Load, n_rows: int, description: str | None = None) -> Tree:
        def logits(batch: Batch) -> np.ndarray:
            return self.baseline.logits(self.weights, self.baseline.features(**batch))

        return {"logits": {self.spec.tasks[0][0]: map_batches(logits, load, n_rows, description)}}

    def logits(self, windows: Windows, description: str | None = None) -> Tree:
        return self.score(load_windows(windows), len(windows), description)["logits"]

    def score_strip(self, strip: Strip, mask: np.ndarray) -> Tree:
        return self.score(_load_strip(strip, mask, self.spec.n_times), len(strip.starts))


Scorer = NetworkScorer | BaselineScorer


def make_scorer(config: Config, spec: Spec, weights: Tree, *, alone: bool = False) -> Scorer:
    """A scorer on all of the configured devices, or `alone` on one."""
    if config.model["name"] == BASELINE:
        return BaselineScorer(config, spec, weights)
    members = len(jax.tree.leaves(weights)[0])
    return NetworkScorer(
        config, spec, weights, Placement.alone() if alone else place(config, members)
    )


def place(config: Config, trials: int) -> Placement:
    train = config.train
    return Placement.create(
        train.batch_size // train.accumulate,
        trials=trials,
        devices=train.devices,
        pmap=train.parallel == "pmap",
    )


def build_baseline(config: Config, spec: Spec) -> Any:
    settings = {key: value for key, value in config.model.items() if key != "name"}
    try:
        return architecture(BASELINE)(spec=spec, **settings)
    except ValueError as error:
        raise network.unsuitable(config, error) from error


def map_batches(
    function: Callable[[Batch], np.ndarray], load: Load, n_rows: int, description: str | None
) -> np.ndarray:
    """A NumPy function of all rows, in bounded memory."""
    results = []
    with progress_bar(n_rows, description) as bar:
        for first in range(0, n_rows, _BASELINE_BATCH):
            results.append(function(load(np.arange(first, min(first + _BASELINE_BATCH, n_rows)))))
            bar.update(len(results[-1]))
    return np.concatenate(results)
