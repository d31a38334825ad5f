"""A whole process as one side of a race."""

import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""
# From before the benchmark tunes its own process, which must not reach an earlier commit.
ENVIRONMENT = dict(os.environ)
_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Process:
    """Runs `python *arguments` whenever it is called, and gives what it printed.

    Args:
        arguments: Such as `"-m", "jaxsz", "detect", ...`.
        env: Added to the environment.
        before: Called first, and timed too; to remove the last call's output, say.
        folder: Where it runs.

    Attributes:
        peak_bytes: The largest resident size of any one process of any call so far.
    """

    def __init__(
        self,
        *arguments: str | Path,
        env: Mapping[str, str] | None = None,
        before: Callable[[], object] | None = None,
        folder: Path = ROOT,
    ) -> None:
        self._command = [sys.executable, *map(str, arguments)]
        self._env = {**ENVIRONMENT, **(env or {})}
        self._before, self._folder = before, folder
        self.peak_bytes = 0

    def __call__(self) -> str:
        if self._before:
            self._before()
        launch = [sys.executable, "-S", "-c", _LAUNCHER, *self._command]
        done = subprocess.run(
            launch, cwd=self._folder, env=self._env, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(self._command)} failed:\n{done.stderr[-4000:]}")
        printed, _, peak = done.stdout.rstrip().rpartition("\n")
        self.peak_bytes = max(self.peak_bytes, int(peak) * _RSS_UNIT)
        return printed
