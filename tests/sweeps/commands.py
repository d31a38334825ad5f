"""The real command in processes of its own, with the plugins of this folder."""

import contextlib
import os
import re
import runpy
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from jaxsz.models import registry

HERE = Path(__file__).parent
RECIPE = HERE / "own_model.toml"


@contextlib.contextmanager
def own_model():
    """Registers the plugin's model in this process, for a while."""
    with mock.patch.dict(registry._MODELS):
        yield runpy.run_path(str(HERE / "own_model.py"))["LineLength"]


def run_together(*commands):
    """Each command is its arguments and its additions to the environment."""
    plugins = ["--plugin", HERE / "own_model.py", "--plugin", HERE / "faults.py"]
    clean = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    clean["JAX_NUM_CPU_DEVICES"] = "1"
    with contextlib.ExitStack() as stack:
        started = []
        for arguments, additions in commands:
            out, err = (stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(2))
            command = [sys.executable, "-m", "jaxsz", *map(str, [*arguments, *plugins])]
            process = subprocess.Popen(command, env=clean | additions, stdout=out, stderr=err)
            stack.callback(process.wait)
            stack.callback(process.kill)
            started.append((process, out, err))
        return [_finish(*each) for each in started]


def on_two_hosts(*arguments, second=(), environments=({}, {})):
    # Gloo listens on the address of the machine's name, whatever the coordinator's is.
    try:
        addresses = {info[4][0] for info in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = set()
    if not all(address.startswith("127.") or address == "::1" for address in addresses):
        pytest.skip("this machine's name does not resolve to loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = [*arguments, "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--hosts", 2]
    return run_together(
        ([*job, "--host-id", 0], environments[0]),
        ([*job, "--host-id", 1, *second], environments[1]),
    )


def _finish(process, out, err):
    status = process.wait(timeout=600)  # Only so that a hang fails.
    out.seek(0), err.seek(0)
    log = err.read()
    found = re.findall(r"^step (\d+) rows (\d+)$", log, re.MULTILINE)
    steps, rows = [int(step) for step, _ in found], {int(count) for _, count in found}
    return SimpleNamespace(status=status, out=out.read(), err=log, steps=steps, rows=rows)
