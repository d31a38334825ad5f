"""One comparison of ours against a peer, and how it is timed."""

import dataclasses
import gc
import math
import os
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

_SAMPLE_SECONDS = 0.2
RELEASED = "1d3eff4"


@dataclass
class SelfTimed:
    """Work that is timed where it runs: `measure(calls)` gives what `sample` does."""

    measure: Callable[[int], tuple[float, float]]
    peak_bytes: int | None = None


Work = Callable[[], object] | SelfTimed
"""Does the work once, and returns only when it is finished."""


@dataclass(frozen=True)
class Options:
    """What the command line gives to a row.

    Attributes:
        scratch: An empty folder that the rows of one run share.
        data: The folder that holds the real corpora, if there is one.
        rounds: Replaces every race's own number of rounds.
        torch_compile: Whether every twin also runs under `torch.compile`.
        commit: The peer of the group `released`.
        with_peers: False where only our side will be timed.
    """

    scratch: Path
    data: Path | None = None
    rounds: int | None = None
    torch_compile: bool = False
    commit: str = RELEASED
    with_peers: bool = True

    def corpus(self, name: str) -> Path:
        if not (self.data and (self.data / name).is_dir()):
            raise UnavailableError(f"it needs --data, the folder that holds {name}")
        return self.data / name


class UnavailableError(Exception):
    """A row cannot run here. The message says what it lacks."""


@dataclass(frozen=True, kw_only=True)
class Race:
    """The same work done by jaxsz and by a peer.

    Attributes:
        work: A few words for the table, with the shapes.
        ours: The work in jaxsz.
        without_kernels: The same as on a machine without a compiler, where that differs.
        peers: The peer's ways of doing it, by name. The one with the least median counts.
        floor: The least ratio of the peer's time to ours that is acceptable.
        goal: The ratio aimed at.
        rounds: How often each side is timed, in alternation.
        warm_up: Whether each side first runs untimed.
        compile_s: The time to trace and compile ours, if that is apart from `ours`.
        flops: The operations in the matrix products and convolutions of one call of `ours`.
        peak_bytes: The memory that ours needs. A `Process` reports its own.
        most_bytes: The limit on that memory.
    """

    work: str
    ours: Work
    without_kernels: Work | None = None
    peers: Mapping[str, Work]
    floor: float
    goal: float
    rounds: int = 5
    warm_up: bool = True
    compile_s: float | None = None
    flops: float | None = None
    peak_bytes: int | None = None
    most_bytes: int | None = None


@dataclass(frozen=True, kw_only=True)
class Result:
    """A row of the table. Times are medians over rounds, in seconds a call."""

    name: str
    work: str
    peer: str
    ours_s: float
    peer_s: float
    ratio: float
    ratio_min: float
    ratio_max: float
    ratio_without_kernels: float | None
    floor: float
    goal: float
    ours_cpu_s: float
    peer_cpu_s: float
    compile_s: float | None
    peak_bytes: int | None
    most_bytes: int | None
    matmul_share: float | None

    def as_dict(self) -> dict[str, object]:
        return dataclasses.asdict(self)


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def sample(work: Work, calls: int = 1) -> tuple[float, float]:
    """The wall and CPU seconds of one call, as the mean of `calls`."""
    if isinstance(work, SelfTimed):
        return work.measure(calls)
    cpu, wall = _cpu_seconds(), time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - wall) / calls, (_cpu_seconds() - cpu) / calls


def _warm_seconds(work: Work) -> float:
    sample(work)
    first = sample(work)[0]
    return first if first > _SAMPLE_SECONDS else min(first, sample(work)[0], sample(work)[0])


def run_race(name: str, race: Race, matmul_rate: float, rounds: int | None = None) -> Result:
    """Times both sides in turn, so that a change in the machine's load falls on both."""
    sides = [race.ours, *race.peers.values(), *filter(None, [race.without_kernels])]
    calls = [math.ceil(_SAMPLE_SECONDS / _warm_seconds(w)) if race.warm_up else 1 for w in sides]
    gc.collect()
    turns = [list(map(sample, sides, calls)) for _ in range(rounds or race.rounds)]
    own, *others = zip(*turns, strict=True)
    without = [wall for wall, _ in others.pop()] if race.without_kernels else None
    # Every way runs in every round: a choice by one trial would often keep a slower one.
    by_peer = dict(zip(race.peers, others, strict=True))
    peer = min(by_peer, key=lambda name: statistics.median(wall for wall, _ in by_peer[name]))
    pairs = list(zip(own, by_peer[peer], strict=True))
    (ours_s, ours_cpu_s), (peer_s, peer_cpu_s) = (
        map(statistics.median, zip(*side, strict=True)) for side in zip(*pairs, strict=True)
    )
    ratios = [theirs[0] / ours[0] for ours, theirs in pairs]
    return Result(
        name=name,
        work=race.work,
        peer=peer,
        ours_s=ours_s,
        peer_s=peer_s,
        ratio=peer_s / ours_s,
        ratio_min=min(ratios),
        ratio_max=max(ratios),
        ratio_without_kernels=peer_s / statistics.median(without) if without else None,
        floor=race.floor,
        goal=race.goal,
        ours_cpu_s=ours_cpu_s,
        peer_cpu_s=peer_cpu_s,
        compile_s=race.compile_s,
        peak_bytes=race.peak_bytes or getattr(race.ours, "peak_bytes", None),
        most_bytes=race.most_bytes,
        matmul_share=race.flops / ours_s / matmul_rate if race.flops else None,
    )
