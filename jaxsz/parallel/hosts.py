"""Several hosts as one job, on JAX's own distributed runtime."""

import contextlib
import io
import itertools
import json
import os
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from data_pipeline.errors import InputError
from jaxsz.parallel import clusters

HEARTBEAT_SECONDS = 30
"""How long a host may stay silent before the others give up."""

_FAREWELL_SECONDS = 5
_SIGNS_OF_A_LOST_HOST = ("Connection closed by peer", "Connection reset by peer", "Broken pipe")
_SMALLEST_MESSAGE = 4096
_polls = itertools.count()


def join(coordinator: str, hosts: int | None, host_id: int | None) -> None:
    """Joins the job. The coordinator "auto" takes everything from Slurm, MPI or a TPU VM."""
    if coordinator == "auto":
        if clusters.slurm_tasks() == 1:  # It has nobody to join, and keeps its SIGTERM.
            return
        try:
            jax.distributed.initialize(
                local_device_ids=clusters.own_gpus(), heartbeat_timeout_seconds=HEARTBEAT_SECONDS
            )
        except ValueError as error:
            raise InputError(
                f"No Slurm, MPI or TPU job was found ({error}). "
                "Give --coordinator HOST:PORT with --hosts and --host-id."
            ) from None
        return
    name, _, port = coordinator.rpartition(":")
    is_address = name and port.isdecimal() and 0 < int(port) < 2**16
    if hosts is None or host_id is None or not 0 <= host_id < hosts or not is_address:
        raise InputError("--coordinator HOST:PORT needs --hosts N and a --host-id from 0 to N-1.")
    jax.distributed.initialize(
        coordinator,
        hosts,
        host_id,
        local_device_ids=clusters.own_gpus(),
        coordinator_bind_address=clusters.bind_address(coordinator),
        cluster_detection_method="deactivate",  # It would ask a cloud's metadata server.
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def run_and_leave(command: Callable[[], int]) -> int:
    """Gives the exit status of a command that joins a job, and sees that a failed one ends.

    At exit JAX waits five minutes for the other hosts, which may be waiting for this one.
    """
    # Gloo greets on the descriptor of standard output, which would spoil --json.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", 1, sys.stdout.encoding, sys.stdout.errors)
    os.dup2(2, 1)
    status = 1
    try:
        status = command()
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else 1
        raise
    except Exception as error:
        if not any(sign in str(error) for sign in _SIGNS_OF_A_LOST_HOST):
            raise
        print(
            "jaxsz: Another host has stopped. Run the same command on all hosts to go on.",
            file=sys.stderr,
        )
    finally:
        if status:
            deadline = threading.Timer(_FAREWELL_SECONDS, os._exit, [status])
            deadline.daemon = True
            deadline.start()
    return status


def is_primary() -> bool:
    """Whether this process is the one that reports and writes results."""
    return jax.process_index() == 0


def agree(decision: bool) -> bool:
    """The primary's decision, on every host. All hosts must call this together."""
    if jax.process_count() == 1:
        return decision
    return bool(multihost_utils.broadcast_one_to_all(np.int32(decision)))


def from_primary(decide: Callable[[], Any]) -> Any:
    """Calls `decide` on the primary alone. Every host gets its JSON result or its `InputError`."""
    if jax.process_count() == 1:
        return decide()
    try:
        message = json.dumps({"result": decide() if is_primary() else None}).encode()
    except InputError as error:
        message = json.dumps({"error": str(error)}).encode()
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(message))))
    size = max(1 << length.bit_length(), _SMALLEST_MESSAGE)  # Each size is compiled anew.
    sent = np.frombuffer(message.ljust(size)[:size], np.uint8)
    received = json.loads(multihost_utils.broadcast_one_to_all(sent).astype(np.uint8).tobytes())
    if "error" in received:
        raise InputError(received["error"])
    return received["result"]


def arrays_of_primary(arrays: Any) -> Any:
    """The primary's tree of NumPy arrays, on every host. The others give one of its shapes."""
    if jax.process_count() == 1:
        return arrays
    # As whole numbers, since a broadcast is a sum with zeros, which would turn -0.0 into 0.0.
    content = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(arrays))
    words = np.frombuffer(content + bytes(-len(content) % 4), np.uint32)
    stream = io.BytesIO(multihost_utils.broadcast_one_to_all(words).tobytes())
    return jax.tree.map(
        lambda leaf: np.frombuffer(stream.read(leaf.nbytes), leaf.dtype).reshape(leaf.shape), arrays
    )


def those_with(flag: bool) -> list[int]:
    """The hosts on which `flag` is true. All hosts must call this together."""
    return np.flatnonzero(multihost_utils.process_allgather(np.int32(flag))).tolist()


def those_blind_to(folder: Path) -> list[int]:
    """The hosts that do not see what the primary writes to `folder`. All must call it together."""
    # A name that no host has asked for, since NFS remembers for a while that a file is absent.
    sign = folder / from_primary(lambda: f".hosts-{uuid.uuid4().hex}")
    if is_primary():
        with contextlib.suppress(OSError):
            sign.touch()
    barrier("signed")
    blind = those_with(not sign.is_file())
    if is_primary() and 0 not in blind:
        sign.unlink()
    return blind


def check_same(job: str) -> None:
    """Hosts with other settings or data would add up gradients that do not belong together."""
    if from_primary(lambda: job) != job:
        raise InputError(
            f"Host {jax.process_index()} has other settings or data than host 0. "
            "Give every host the same command and the same files."
        )


def barrier(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], int]]:
    """Yields a function, to be called once a step, that gives a signal that asked to stop, or 0."""
    if jax.process_count() > 1:
        # JAX's runtime owns SIGTERM here, and makes all hosts see it at the same step.
        yield lambda: signal.SIGTERM * multihost_utils.reached_preemption_sync_point(next(_polls))
        return
    received = [0]
    handled = (signal.SIGTERM, signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (handled if in_main_thread else ())
    }
    try:
        yield lambda: received[-1]
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if received[-1]:  # It came after the last step's check, and the next fold must not begin.
        raise SystemExit(128 + received[-1])


def stop_if_asked() -> None:
    """Between two pieces of work, lets all hosts heed a SIGTERM that any of them got."""
    with stop_requests() as stop_signal:
        if number := stop_signal():
            raise SystemExit(128 + number)
