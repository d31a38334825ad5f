"""Work on threads. NumPy, SciPy's transforms and file reads all release the interpreter's lock."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 32
_WAITING_THREADS = 16
_SHORT_WAIT_SECONDS = 2e-4


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int,
    ahead: int = 0,
    stop: threading.Event | None = None,
) -> Iterator[Result]:
    """`map` on threads, at most `ahead` results (by default two a thread) before its reader.

    `stop` is set when the reader leaves, so that a long call which watches it can end early.
    """
    if workers <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (ahead or 2 * workers):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if stop:
            stop.set()
        pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[Item], name: str) -> Generator[Item, None, None]:
    """A thread of that name fetches each item while the one before is used. Close it to end it."""
    with ThreadPoolExecutor(1, name) as fetcher:
        coming = fetcher.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = fetcher.submit(next, items, None)
            yield item


def overlap_waits(read: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Calls `read` on each item: in turn, and on many threads once the calls turn out to wait.

    Threads slow reads from memory down, and speed those from a disk or a network up.
    """
    left, began = iter(items), _idle_seconds() if len(items) > 1 else 0.0
    for done, item in enumerate(left, 1):
        read(item)
        if done < len(items) and _idle_seconds() - began > (done + 2) * _SHORT_WAIT_SECONDS:
            threads = min(len(items) - done, _WAITING_THREADS)
            list(ordered_map(lambda _: list(map(read, left)), range(threads), threads))


def _idle_seconds() -> float:
    """A clock that runs only while this thread does not."""
    return time.perf_counter() - time.thread_time()
