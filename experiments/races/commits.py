"""Races the working tree against an earlier commit. Each runs in a process of its own."""

import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from experiments.races.process import ENVIRONMENT, ROOT
from experiments.races.race import Options, Race, SelfTimed, UnavailableError


class _Side:
    """One `side.py`."""

    def __init__(self, name: str, checkout: Path, scratch: Path, data: Path | None) -> None:
        self.name = name
        scratch.mkdir()
        script = Path(__file__).with_name("side.py")
        self.process = subprocess.Popen(
            [sys.executable, "-P", script, checkout, scratch, *([data] if data else [])],
            env=ENVIRONMENT | {"PYTHONPATH": str(checkout), "JAXSZ_CACHE": str(scratch / "cache")},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, *request: object) -> Any:
        with contextlib.suppress(BrokenPipeError):
            os.write(self.process.stdin.fileno(), f"{json.dumps(request)}\n".encode())
        answer = json.loads(self.process.stdout.readline() or '{"error": "its process has ended"}')
        if "error" in answer:
            raise UnavailableError(f"in {self.name}, {answer['error']}")
        return answer["value"]

    def work(self) -> SelfTimed:
        def measure(calls: int) -> tuple[float, float]:
            wall, cpu, work.peak_bytes = self.ask("sample", calls)
            return wall, cpu

        work = SelfTimed(measure)
        return work


def check_out(commit: str, folder: Path) -> None:
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", "--end-of-options", commit]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as error:
        raise UnavailableError(f"git cannot give {commit}: {error.stderr.decode()}") from None
    except OSError as error:
        raise UnavailableError(f"--against needs git: {error}") from None
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    if not any(folder.glob("experiments/*/rows")):
        raise UnavailableError(f"{commit} has no benchmark. Give a later commit.")
    compileall.compile_dir(folder, quiet=2)  # Or else its first process would be timed doing so.


@contextlib.contextmanager
def rows_against(
    commit: str, options: Options, say: Callable[[str], None]
) -> Iterator[Callable[[str], dict[str, Callable[[Options], Race] | None]]]:
    """Yields a function from a group to its `ROWS`, with None for each that `commit` lacks."""
    check_out(commit, checkout := options.scratch / "checkout")
    with contextlib.ExitStack() as stack:
        ours = _Side("the working tree", ROOT, options.scratch / "ours", options.data)
        theirs = _Side(commit, checkout, options.scratch / "theirs", options.data)
        for side in (ours, theirs):
            stack.enter_context(side.process)
            stack.callback(side.process.kill)
        both = stack.enter_context(ThreadPoolExecutor(2))

        def ask_both(*request: object) -> list[Any]:
            """At once, since compiling is most of a row's time and keeps about one core busy."""
            answers = [both.submit(side.ask, *request) for side in (ours, theirs)]
            for answer in answers:
                answer.exception()  # Both must have ended before either's failure is raised.
            return [answer.result() for answer in answers]

        def race(name: str, _: Options) -> Race:
            now, then = ask_both("build", name)
            if now["work"] != then["work"]:
                say(f"{name} was other work in {commit}: {then['work']}")
            now["rounds"] = max(now["rounds"], 5 * now["warm_up"])
            return Race(**now, ours=ours.work(), peers={commit: theirs.work()}, floor=1, goal=1)

        def table(group: str) -> dict[str, Callable[[Options], Race] | None]:
            now, then = ask_both("words", group)
            return {w: partial(race, f"{group}/{w}") if w in then else None for w in now}

        yield table
