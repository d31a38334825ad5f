"""The logits of every validation and test window, for all networks of a population at once.

A large corpus is scored in blocks of whole recordings. Each is kept until the run is finished, so
a job that is stopped goes on from its last block.
"""

import hashlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from data_pipeline import places
from jaxsz.config import Config
from jaxsz.config.settings import BASELINE
from jaxsz.parallel import hosts
from jaxsz.parallel.mesh import Tree
from jaxsz.runs import network
from jaxsz.runs.parts import Part
from jaxsz.runs.scorers import NetworkScorer, Scorer, make_scorer, place
from jaxsz.runs.weights import read_tensors, write_weights
from jaxsz.training.experiment import Experiment

BLOCK_WINDOWS = 32_768
_BLOCKS = "scoring"

Logits = dict[str, np.ndarray]


class Scores(NamedTuple):
    """Logits `[window, network, class]` by task. A baseline counts as one network."""

    validation: Logits
    test: Logits

    def mean_of(self, networks: Sequence[int]) -> tuple[Logits, Logits]:
        """The logits `[window, class]` of the run that these networks make up."""
        return jax.tree.map(lambda logits: logits[:, list(networks)].mean(1), tuple(self))


class EachNetwork(NetworkScorer):
    def combine(self, results: list[Tree]) -> Tree:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), network.join_rows(results))


def score_networks(folder: Path, config: Config, experiment: Experiment, weights: Tree) -> Scores:
    """All hosts call it together. Call `discard_blocks` once the results are written."""
    if config.model["name"] == BASELINE:
        count, scorer = 1, make_scorer(config, experiment.spec, weights)
    else:
        count = len(jax.tree.leaves(weights)[0])
        scorer = EachNetwork(config, experiment.spec, weights, place(config, count))
    # Named for the weights, since a run whose checkpoint was deleted may end with others.
    name = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(weights)))
    kept = folder / _BLOCKS / name.hexdigest()[:12]
    return Scores(
        _score(experiment.validation, scorer, count, kept, "Validating"),
        _score(experiment.test, scorer, count, kept, "Testing"),
    )


def discard_blocks(folder: Path) -> None:
    if hosts.is_primary():
        places.remove(folder / _BLOCKS)


def _score(part: Part, scorer: Scorer, count: int, kept: Path, doing: str) -> Logits:
    def blank(rows: int) -> Logits:
        return {t.name: np.zeros((rows, count, len(t.classes)), np.float32) for t in part.tasks}

    def score(block: Part, description: str) -> Logits:
        logits = block.logits(scorer, description)
        return {task: values.reshape(len(block), count, -1) for task, values in logits.items()}

    edges = _block_edges(part.windows.recording)
    if len(edges) <= 2:
        return score(part, doing) if len(part) else blank(0)
    results = []
    for number, (first, stop) in enumerate(pairwise(edges), 1):
        path = kept / f"{doing.lower()}-{first}-{stop}.safetensors"
        if hosts.agree(path.is_file()):
            saved = read_tensors(path) if hosts.is_primary() else blank(stop - first)
            results.append(hosts.arrays_of_primary(saved))
            continue
        own = None if part.recordings is None else np.unique(part.windows.recording[first:stop])
        block = part.select(np.arange(first, stop), own)
        results.append(score(block, f"{doing}, {number} of {len(edges) - 1}"))
        if hosts.is_primary():
            write_weights(path, results[-1])
        hosts.stop_if_asked()
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *results)


def _block_edges(recording: np.ndarray) -> list[int]:
    """Rows from 0 to the end. Each is the first window of a recording."""
    starts = np.append(np.flatnonzero(np.diff(recording, prepend=-1)), len(recording))
    wanted = np.append(np.arange(0, len(recording), BLOCK_WINDOWS), len(recording))
    return np.unique(starts[np.searchsorted(starts, wanted)]).tolist()
