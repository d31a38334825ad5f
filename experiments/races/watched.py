"""Jobs on a store that measure themselves. Each needs a fresh process, and Linux."""

import contextlib
import multiprocessing
import re
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from jaxsz.parallel.process import tune_for_training

Outcome = TypeVar("Outcome")

RECIPE = "eegnet-small"
OPEN_SECONDS = 1e-3
OPEN_FILES = 256


def in_fresh_process(job: Callable[..., Outcome], *arguments: Any, slow: bool = False) -> Outcome:
    """With `slow`, as on a cluster: each open takes longer, and few files may be open at first."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _slow_opens if slow else None) as fresh:
        return fresh.submit(job, *arguments).result()


def _slow_opens() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, hard))
    sys.addaudithook(lambda event, _: time.sleep(OPEN_SECONDS) if event == "open" else None)


def gathering(store: Path, count: int) -> tuple[float, float]:
    """Wall and CPU seconds for random windows of 4 s, in batches of 64, first opens included."""
    import numpy as np

    from data_pipeline.signal.windows import Windowing
    from data_pipeline.store.dataset import open_store
    from experiments.races.race import sample

    windows = open_store(store).windows(Windowing(seconds=4, stride=2))
    rows = np.random.default_rng(0).integers(len(windows), size=count)

    def gather() -> None:
        for first in range(0, count, 64):
            windows.gather(rows[first : first + 64])

    return sample(gather)


@dataclass(frozen=True, kw_only=True)
class Training:
    """Seconds: up to the first batch from tf.data, of the later steps, of waiting among those."""

    start_s: float
    steps: int
    steps_s: float
    waited_s: float
    whole_s: float
    private_bytes: int


class _LastStepError(Exception):
    pass


def training(data: Path, out: Path, scored: bool = True) -> Training:
    """Trains `RECIPE`. Unless it is `scored`, the run is dropped before its last step."""
    tune_for_training()  # As the command does.
    began, private, asked, given = time.perf_counter(), [0], [], []

    def watch_memory() -> None:
        while True:
            status = Path("/proc/self/status").read_text()
            private.append(1024 * int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))
            time.sleep(0.05)

    threading.Thread(target=watch_memory, daemon=True).start()
    from jaxsz import train
    from jaxsz.training.feed import Feed

    untimed = Feed.batches

    def timed(feed: Feed, edges: Any, width: int) -> Iterator[Any]:
        asked.append(time.perf_counter())
        for batch in untimed(feed, edges, width):
            given.append(time.perf_counter())
            if len(given) == len(edges) - 1 and not scored:
                raise _LastStepError
            yield batch
            asked.append(time.perf_counter())

    Feed.batches = timed
    with contextlib.suppress(_LastStepError):
        train(RECIPE, data, out, {"task": "detection", "train.eval_every": 10**6})
    # The first two batches wait for compilation and for TensorFlow's import: that is the start.
    return Training(
        start_s=given[1] - began,
        steps=len(given) - 2,
        steps_s=given[-1] - given[1],
        waited_s=sum(got - since for since, got in zip(asked[2:], given[2:], strict=False)),
        whole_s=time.perf_counter() - began,
        private_bytes=max(private),
    )
