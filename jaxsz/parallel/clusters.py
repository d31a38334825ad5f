"""What a process finds out about its job before it joins: its GPUs, its slice, its address."""

import ipaddress
import logging
import os
import re
import socket

import jax

logger = logging.getLogger(__name__)

_OWN_TPU_LAYOUT = ("TPU_PROCESS_BOUNDS", "TPU_HOST_BOUNDS")


def slurm_tasks() -> int:
    """How many tasks `srun` started with this one, or 0 outside it."""
    return int(os.environ["SLURM_NTASKS"]) if _under_srun() else 0


def own_gpus() -> list[int] | None:
    """This Slurm task's part of the GPUs that it sees, or None to leave the choice to JAX.

    JAX would take the one whose number is the task's on its node. That leaves all but one idle
    with a task for each node, and names one that is not there when Slurm binds GPUs to tasks.
    """
    names = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not (_under_srun() and names) or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    seen, tasks = len(names.split(",")), _tasks_on_this_node()
    per_task = os.environ.get("SLURM_GPUS_PER_TASK", "0").rpartition(":")[2]  # As in "a100:2".
    on_node = os.environ.get("SLURM_GPUS_ON_NODE", "0")
    if seen <= int(per_task) or seen < max(tasks, int(on_node)):
        return list(range(seen))
    share, idle = divmod(seen, tasks)
    if idle:
        logger.warning("%d tasks cannot share %d GPUs evenly, so %d stay idle.", tasks, seen, idle)
    first = int(os.environ["SLURM_LOCALID"]) * share
    return list(range(first, first + share))


def on_tpu_slice() -> bool:
    """Whether this is one of several hosts of a TPU. Only a TPU VM asks its metadata server."""
    from jax._src import clusters  # JAX has no public way to count the hosts without joining them.

    alone = any(os.environ.get(name) == "1,1,1" for name in _OWN_TPU_LAYOUT)
    if "tpu" not in (jax.config.values["jax_platforms"] or "") or (
        alone and "MEGASCALE_NUM_SLICES" not in os.environ
    ):
        return False
    # Not `get_process_count`, which asks for the number of slices where no server is, as on Colab.
    kinds = [clusters.GkeTpuCluster, clusters.GceTpuCluster]
    try:
        kind = next((kind for kind in kinds if kind.is_env_present()), None)
        workers = len(kind._get_worker_list_in_slice()) if kind else 0
    except OSError:
        return False
    return workers * int(os.environ.get("MEGASCALE_NUM_SLICES") or 1) > 1


def bind_address(coordinator: str) -> str | None:
    """Where host 0 listens, or None for JAX's choice: every interface, unless told otherwise.

    Debian and Ubuntu resolve a machine's own name to 127.0.1.1, which no other host can reach.
    """
    if "JAX_COORDINATOR_BIND_ADDRESS" in os.environ:
        return None
    name = coordinator.rpartition(":")[0]
    if name == "localhost" or re.fullmatch(r"[\d.]+|\[.*\]", name):
        return coordinator
    try:
        addresses = [info[4][0] for info in socket.getaddrinfo(name, None)]
    except OSError:
        return None
    return None if any(ipaddress.ip_address(a).is_loopback for a in addresses) else coordinator


def _under_srun() -> bool:
    needed = ("SLURM_NTASKS", "SLURM_LOCALID", "SLURM_NODEID", "SLURM_STEP_TASKS_PER_NODE")
    return all(name in os.environ for name in needed)


def _tasks_on_this_node() -> int:
    """Slurm writes "8(x2),4" for two nodes of eight tasks and one of four."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_STEP_TASKS_PER_NODE"])
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return counts[int(os.environ["SLURM_NODEID"])]
