"""Runs scripts/slurm.sbatch on a real Slurm of one node, and compares it with an unbroken run.

    apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
    python experiments/slurm.py

It needs root, and a few minutes. The daemons keep their files in a temporary folder, and
live in a network namespace that has only loopback. The node's GPUs are empty stand-ins: they show
which ones Slurm offers to each task and which the task takes, and all computing is on the CPU.
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from data_pipeline.simulate import write_corpus

SCRIPT = Path(__file__).parents[1] / "scripts" / "slurm.sbatch"
GPUS = 4
LAYOUTS = (
    ["--ntasks-per-node=1", f"--gpus-per-node={GPUS}"],
    [f"--ntasks-per-node={GPUS}", f"--gpus-per-node={GPUS}"],
    [f"--ntasks={GPUS}", "--gpus-per-task=1"],
    ["--ntasks=2", "--gpus-per-task=2"],
)
TAKE_GPUS = """
import json, os
from jaxsz.parallel.clusters import own_gpus
seen = os.environ["CUDA_VISIBLE_DEVICES"].split(",")
print(json.dumps([int(seen[index]) for index in own_gpus()]))
"""
SETTINGS = [
    *("task=detection", "montage=FP1-F7,T3-T5,FP2-F8,T4-T6", "data.sfreq=64"),
    *("train.steps=150", "train.batch_size=16", "train.eval_every=10", "train.patience=99"),
    "train.checkpoint_seconds=0",
]
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs={gpus} Gres=gpu:{gpus}
PartitionName=all Nodes=ALL Default=YES
"""


def main() -> None:
    if sys.argv[1:] != ["--inside"]:
        os.execvp("unshare", ["unshare", "--net", sys.executable, __file__, "--inside"])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # So that the daemons are stopped.
    run("ip", "link", "set", "lo", "up")
    # Slurm resolves no IPv4 address on a machine whose only one is 127.0.0.1.
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as scratch, slurm(home := Path(scratch)):
        os.environ |= {"JAXSZ_CACHE": str(home / "cache"), "JAX_PLATFORMS": "cpu"}
        os.environ["JAXSZ_KERNELS"] = "0"  # Building them would take longer than the training.
        print(run("sinfo", "--version"))
        for layout in LAYOUTS:
            lines = run("srun", *layout, sys.executable, "-c", TAKE_GPUS).splitlines()
            taken = sorted(map(json.loads, lines))
            print(f"{' '.join(layout)}: the tasks take the GPUs {taken}")
            if sorted(gpu for task in taken for gpu in task) != list(range(GPUS)):
                sys.exit("A GPU is idle, or taken twice.")
        write_corpus(home / "simulated", patients=6, recordings=1, minutes=3, sfreq=128)
        unbroken, broken = train(home, "unbroken"), train(home, "broken", interrupt=True)
        if unbroken != broken:
            sys.exit("The weights differ from those of the unbroken run.")
        print("The weights are those of the unbroken run, bit for bit.")


def train(home: Path, name: str, *, interrupt: bool = False) -> bytes:
    """The weights from a job of two tasks."""
    out, log = home / name, home / f"{name}.log"
    command = ["train", "tie-eegnet-small", "--data", home / "simulated", "--out", out, *SETTINGS]
    job = run("sbatch", "--parsable", "--ntasks=2", f"--output={log}", SCRIPT, *command)

    def state() -> str:
        return run("squeue", "--noheader", "--states=all", f"--jobs={job}", "--format=%T")

    def saved_step() -> int:
        return max((int(p.name) for p in out.glob("checkpoints/*") if p.name.isdigit()), default=0)

    def has_ended() -> bool:
        return state() in ("COMPLETED", "FAILED", "CANCELLED")

    # What preemption does, and then the warning of the time limit, which only the tasks get.
    interruptions = [("scontrol", "requeue", job), ("scancel", "--signal=TERM", job)]
    try:
        for interruption in interruptions if interrupt else ():
            wait_for(lambda step=saved_step(): saved_step() > step or has_ended())  # noqa: B008
            run(*interruption)
            wait_for(lambda: state() == "PENDING" or has_ended())
            print(f"{' '.join(interruption[:2])}: {state()}, with step {saved_step()} saved")
            run("scontrol", "update", f"JobId={job}", "StartTime=now")
        wait_for(has_ended)
    finally:
        print(f"--- {name}\n{log.read_text().replace(f'{home}/', '')}")
    if state() != "COMPLETED" or log.read_text().count("Going on from step") != 2 * interrupt:
        sys.exit(f"The job is {state()}, and did not go as planned.")
    return (out / "weights.safetensors").read_bytes()


@contextlib.contextmanager
def slurm(home: Path) -> Iterator[None]:
    home.chmod(0o755)
    host = socket.gethostname().partition(".")[0]
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home, gpus=GPUS))
    (home / "gres.conf").write_text(f"Name=gpu File={home}/gpu[0-{GPUS - 1}]\n")
    for index in range(GPUS):
        (home / f"gpu{index}").symlink_to(os.devnull)  # It must be a character device.
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    run("mungekey", "--create", f"--keyfile={home}/munge.key")
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as daemons:

        def start(*command: str) -> None:
            log = daemons.enter_context((home / f"{command[0]}.log").open("w"))
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=home)
            daemons.callback(process.wait)
            daemons.callback(process.terminate)

        start("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: run("sinfo", "--noheader", "--format=%T") == "idle", seconds=30)
        try:
            yield
        finally:
            run("scancel", "--partition=all")
            wait_for(lambda: not run("squeue", "--noheader"))


def run(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def wait_for(condition: Callable[[], bool], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Nothing happened for {seconds:g} s.")
        time.sleep(0.5)


if __name__ == "__main__":
    main()
