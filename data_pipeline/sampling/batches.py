"""Which windows make a batch, and the tf.data pipeline that loads batches ahead of training."""

import threading
from collections.abc import Callable, Generator
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.parallel import core_count, one_ahead
from data_pipeline.sampling.tensorflow_setup import tensorflow

Batch = dict[str, np.ndarray]

_PREFETCHED = 2
_MOST_LOADERS = 4
# An element of tf.data costs more than gathering a small batch, so it holds several.
_BUNDLE_BYTES = 6 * 2**20
_MOST_BUNDLED = 4


class _Deck:
    """An endless sequence of rows: one seeded shuffle of all of them after another."""

    def __init__(self, rows: np.ndarray, seed: tuple[int, int]) -> None:
        self._size = len(rows)
        self._shuffle = lru_cache(2)(lambda n: np.random.default_rng([*seed, n]).permutation(rows))

    def deal(self, first: int, count: int) -> np.ndarray:
        """The rows at `count` places from `first` on."""
        rounds = range(first // self._size, (first + count - 1) // self._size + 1)
        parts = [
            self._shuffle(n)[max(first - n * self._size, 0) : first + count - n * self._size]
            for n in rounds
        ]
        return np.concatenate(parts) if parts else np.empty(0, np.int64)


class BatchPlan:
    """The rows of each batch, as a pure function of seed, step and host.

    Each class is drawn without replacement until it is used up. Classes take turns within a batch,
    so every device's share is balanced too.

    Args:
        labels: Each row's class, or -1 for a row without one.
        batch_size: Over all hosts.
        balanced: Whether classes are drawn equally often, or as often as they occur.
        unlabelled_share: The part of each batch that is drawn from rows without a class, if any.
    """

    def __init__(
        self,
        labels: np.ndarray,
        batch_size: int,
        seed: int,
        balanced: bool = True,
        unlabelled_share: float = 0.0,
    ) -> None:
        labels = np.asarray(labels)
        if batch_size < 1 or not 0 <= unlabelled_share <= 1:
            raise InputError(
                f"batch_size={batch_size} must be 1 or more, "
                f"and unlabelled_share={unlabelled_share:g} from 0 to 1."
            )
        unlabelled = np.flatnonzero(labels < 0)
        count = round(unlabelled_share * batch_size) if len(unlabelled) else 0
        if count < batch_size and len(unlabelled) == len(labels):
            raise InputError("No window has a label. Check the annotations and the window length.")
        classes = np.flatnonzero(np.bincount(labels[labels >= 0]))
        groups = [labels == c for c in classes] if balanced else [labels >= 0]
        self._decks = [_Deck(np.flatnonzero(g), (seed, i + 1)) for i, g in enumerate(groups)]
        self._unlabelled = _Deck(unlabelled, (seed, 0)) if count else None
        self._is_unlabelled = np.diff(np.arange(batch_size + 1) * count // batch_size) > 0
        self._labelled_places = np.flatnonzero(~self._is_unlabelled)
        self.batch_size = batch_size

    def rows(self, step: int, host: int = 0, hosts: int = 1) -> np.ndarray:
        """Int64 `[batch_size / hosts]`. The hosts' rows, joined, are those of a single host."""
        share, rest = divmod(self.batch_size, hosts)
        if rest:
            raise InputError(f"batch_size={self.batch_size} must be a multiple of {hosts} hosts.")
        rows, turns = np.empty(self.batch_size, np.int64), len(self._decks)
        drawn = step * len(self._labelled_places)
        for turn, deck in enumerate(self._decks):
            # The turns carry on from batch to batch, so no class gains by an odd batch size.
            skip = (turn - drawn) % turns
            if len(places := self._labelled_places[skip::turns]):
                rows[places] = deck.deal((drawn + skip) // turns, len(places))
        if self._unlabelled:
            count = self.batch_size - len(self._labelled_places)
            rows[self._is_unlabelled] = self._unlabelled.deal(step * count, count)
        return rows[host * share : (host + 1) * share]


def stream(load: Callable[[int], Batch], start: int, stop: int) -> Generator[Batch, None, None]:
    """Gives `load(step)` for each step in order, loaded in parallel and ahead by tf.data.

    Every batch must have the same keys and types. An exception in `load` is raised here, as
    itself, when its step is due. Once the stream has ended or is closed, `load` is not running
    and is not called again.
    """
    if start >= stop:
        return
    first = load(start)
    yield first
    tf = tensorflow()
    keys, failures = list(first), {}
    blanks = [np.zeros(0, np.asarray(first[key]).dtype) for key in keys]
    size = sum(np.asarray(value).nbytes for value in first.values())
    bundle = min(_BUNDLE_BYTES // (size + 1), _MOST_BUNDLED) or 1
    del first
    loaders = min(core_count(), _MOST_LOADERS)
    loading = threading.Semaphore(loaders)

    def guarded(step: int) -> list[np.ndarray]:
        try:
            if step < stop:
                batch = load(step)
                return [np.asarray(batch[key]) for key in keys]
        except BaseException as error:  # TensorFlow would print it and raise a type of its own.
            failures[step] = error
        return blanks

    def bundled(step: np.int64) -> list[np.ndarray]:
        with loading:
            return [array for each in range(step, step + bundle) for array in guarded(each)]

    def in_graph(step: Any) -> tuple[Any, ...]:
        types = [tf.as_dtype(blank.dtype) for blank in blanks]
        return tuple(tf.numpy_function(bundled, [step], bundle * types))

    options = tf.data.Options()
    options.autotune.enabled = False
    options.experimental_optimization.apply_default_optimizations = False
    bundles = (
        tf.data.Dataset.range(start + 1, stop, bundle)
        .map(
            tf.autograph.experimental.do_not_convert(in_graph),
            num_parallel_calls=loaders,
            deterministic=True,
        )
        .prefetch(_PREFETCHED)
        .with_options(options)
    )
    # A thread asks, since tf.data takes milliseconds even to hand over what it has ready.
    asked = one_ahead(bundles.as_numpy_iterator(), "batches")
    arrays = chain.from_iterable(asked)
    try:
        for step in range(start + 1, stop):
            batch = {key: next(arrays) for key in keys}
            if step in failures:
                raise failures[step]
            yield batch
    finally:
        stop = start  # Loads that are yet to begin give blanks, and those under way are awaited.
        asked.close()
        for _ in range(loaders):
            loading.acquire()
        loading.release(loaders)
        del arrays  # A traceback would keep tf.data's threads and buffers.
