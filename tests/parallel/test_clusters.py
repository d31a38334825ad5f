"""Slurm and TPU jobs as stand-in environments, through JAX's own cluster code. Nothing connects."""

import os
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import pytest
from jax._src import distributed
from jax._src.clusters import cloud_tpu_cluster, cluster

from data_pipeline.errors import InputError
from jaxsz import cli
from jaxsz.parallel import clusters, hardware, hosts, mesh
from jaxsz.training.folders import check_shared

SCRIPTS = Path(__file__).parents[2] / "scripts"
NO_METADATA = {"TPU_SKIP_MDS_QUERY": "1"}


@pytest.fixture
def joining(monkeypatch):
    """Gives what JAX would listen on, connect to and show of the GPUs, in a given environment."""
    monkeypatch.setattr(cloud_tpu_cluster, "get_metadata", mock.Mock(side_effect=OSError))
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.0.1")
    monkeypatch.setattr(distributed.xla_bridge, "backends_are_initialized", lambda: False)

    def join(environment, *arguments):
        with (
            mock.patch.dict(os.environ, environment),
            mock.patch.object(distributed, "global_state", distributed.State()) as state,
            mock.patch.object(distributed, "_jax") as runtime,
            mock.patch.object(distributed.config, "update") as update,
        ):
            hosts.join(*arguments or ("auto", None, None))
        served = runtime.get_distributed_runtime_service.call_args
        gpus = dict(call.args for call in update.call_args_list).get("jax_cuda_visible_devices")
        return SimpleNamespace(**vars(state), gpus=gpus, listens=served and served.args[0])

    return join


@pytest.mark.parametrize(
    ("tasks", "bound", "extra"),
    [
        (1, False, {}),
        (8, False, {}),
        (2, False, {}),
        (8, True, {"SLURM_GPUS_PER_TASK": "1"}),
        (2, True, {"SLURM_GPUS_PER_TASK": "a100:4", "SLURM_GPUS_ON_NODE": "4"}),
        (8, False, {"SLURM_GPUS_PER_TASK": "1"}),  # With --gpu-bind=none.
        (8, True, {"SLURM_GPUS_ON_NODE": "1"}),  # With --gpu-bind=single:1.
    ],
)
def test_each_slurm_layout_uses_every_gpu_once(tasks, bound, extra, joining):
    used = []
    for task in range(2 * tasks):
        node, local = divmod(task, tasks)
        seen = range(8)[local * 8 // tasks :][: 8 // tasks] if bound else range(8)
        numbers = {"NTASKS": 2 * tasks, "PROCID": task, "LOCALID": local, "NODEID": node}
        job = joining(
            {f"SLURM_{name}": str(number) for name, number in numbers.items()}
            | {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "gpu[01-02]", "SLURM_GPUS_ON_NODE": "8"}
            | {"SLURM_STEP_TASKS_PER_NODE": f"{tasks}(x2)"}
            | {"CUDA_VISIBLE_DEVICES": ",".join(map(str, seen))}
            | extra
        )
        assert (job.process_id, job.num_processes) == (task, 2 * tasks)
        used += [(node, seen[int(index)]) for index in job.gpus.split(",")]
    assert used == [(node, gpu) for node in range(2) for gpu in range(8)]


@pytest.mark.parametrize(
    ("name", "resolved", "listens"),
    [
        ("node1", "127.0.1.1", "[::]:9000"),
        ("node1", "10.0.0.5", "node1:9000"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1:9000"),
        ("localhost", "127.0.0.1", "localhost:9000"),
    ],
)
def test_the_coordinator_listens_where_others_reach_it(
    name, resolved, listens, joining, monkeypatch
):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    assert joining({}, f"{name}:9000", 2, 0).listens == listens


@pytest.mark.parametrize(
    ("environment", "workers", "expected"),
    [
        ({}, "a,b,c,d", (1, 4)),
        ({}, "a", None),
        ({"TPU_PROCESS_BOUNDS": "1,1,1"}, "a,b", None),  # One host of a slice, on its own.
        (
            {"TPU_WORKER_HOSTNAMES": "a,b", "TPU_WORKER_ID": "1", "TPU_SKIP_MDS_QUERY": "1"},
            "",
            (1, 2),
        ),
        (NO_METADATA | {"TPU_WORKER_HOSTNAMES": "localhost"}, "", None),  # Colab.
    ],
)
def test_a_tpu_slice_joins_without_flags(environment, workers, expected, joining, monkeypatch):
    metadata = {"agent-worker-number": "1", "worker-network-endpoints": workers, "tpu-env": ""}
    monkeypatch.setattr(cloud_tpu_cluster, "get_metadata", lambda key: (metadata[key], 200))
    for module in (cloud_tpu_cluster, cluster):
        monkeypatch.setattr(module, "running_in_cloud_tpu_vm", True)
    config = SimpleNamespace(values={"jax_platforms": "tpu,cpu"})
    monkeypatch.setattr(clusters, "jax", SimpleNamespace(config=config))
    monkeypatch.delenv("TPU_SKIP_MDS_QUERY", raising=False)
    for name, value in (environment | {"JAX_PLATFORMS": "tpu"}).items():
        monkeypatch.setenv(name, value)

    def place_in_job(options):
        job = options.coordinator and joining({}, options.coordinator, None, None)
        return job and (job.process_id, job.num_processes)

    monkeypatch.setattr(hosts, "run_and_leave", lambda command: command())
    monkeypatch.setattr(cli, "_run", place_in_job)
    assert cli.main(["train", "eegnet", "--data", "store", "--out", "run"]) == expected


def test_hosts_that_have_not_joined_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 4)  # As on a slice, whose TPUs know of it.
    with pytest.raises(InputError, match=r"one of 4 hosts.*jax\.distributed\.initialize"):
        check_shared(tmp_path)


@pytest.mark.parametrize(("platforms", "warns"), [(None, True), ("cpu", False)])
def test_the_devices_are_named_and_an_unseen_gpu_is_warned_of(
    platforms, warns, tmp_path, monkeypatch, caplog
):
    (tmp_path / "nvidia0").touch()
    monkeypatch.setattr(hardware, "_DEVICES", tmp_path)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    count, config = jax.device_count(), SimpleNamespace(values={"jax_platforms": platforms})
    monkeypatch.setattr(jax, "config", config)
    mesh._announce.cache_clear()
    with caplog.at_level("INFO", "jaxsz"):
        mesh.Placement.create(2), mesh.Placement.create(2)
    assert caplog.text.count(f"Using 2 of {count} device(s): cpu.") == 1
    assert ("'.[cuda]'" in caplog.text) == warns


def test_the_tpu_script_passes_its_arguments_on_as_they_are(tmp_path):
    stand_ins = {
        "git": "true",
        "gcloud": 'for a; do [[ $a != --command=jaxsz-env* ]] || bash -c "${a#*=}"; done',
        "jaxsz-env/bin/jaxsz": r'printf "%s\n" "$@"',
    }
    for name, script in stand_ins.items():
        (file := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"#!/usr/bin/env bash\n{script}\n")
        file.chmod(0o755)
    arguments = ["train", "my recipe.toml", "data.classes=['a', \"$b\"]", "--out", "gs://b/r;un"]
    printed = subprocess.check_output(
        [SCRIPTS / "tpu.sh", "tpu", "zone", *arguments],
        env=os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        cwd=tmp_path,
        text=True,
    )
    assert printed.splitlines() == arguments
