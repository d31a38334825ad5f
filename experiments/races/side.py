"""Builds and times jaxsz's side of the rows of any checkout, for `commits.py`.

    python -P side.py CHECKOUT SCRATCH [DATA]

Each line of the input is a JSON list: a method of `Side`, and its arguments. Each line of the
output is its `value`, or its `error`. It uses the checkout's own rows, which know its code, and
imports nothing from beside this file. Mocks stand in for PyTorch, since no peer is run.
"""

import importlib
import json
import os
import pkgutil
import sys
import traceback
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any
from unittest import mock

_PLAIN_FIELDS = ("work", "rounds", "warm_up", "compile_s", "flops", "peak_bytes")


class Side:
    def __init__(self, checkout: Path, scratch: Path, data: Path | None = None) -> None:
        (self._rows,) = checkout.glob("experiments/*/rows")
        self._package = f"experiments.{self._rows.parent.name}"
        self._harness = importlib.import_module(f"{self._package}.race")
        known = {"with_peers": False} if hasattr(self._harness.Options, "with_peers") else {}
        self._options = self._harness.Options(scratch, data, **known)
        self._race: Any = None
        for twin in pkgutil.iter_modules([str(self._rows.with_name("twins"))]):
            sys.modules[f"{self._package}.twins.{twin.name}"] = mock.MagicMock()

    def words(self, group: str) -> list[str]:
        return list(self._table(group))

    def build(self, name: str) -> dict[str, Any]:
        group, word = name.split("/")
        self._race = None
        self._race = self._table(group)[word](self._options)
        return {field: getattr(self._race, field) for field in _PLAIN_FIELDS}

    def sample(self, calls: int) -> tuple[float, float, int | None]:
        ours = self._race.ours
        return *self._harness.sample(ours, calls), getattr(ours, "peak_bytes", None)

    def _table(self, group: str) -> dict[str, Any]:
        module = group.replace("-", "_")
        if not (self._rows / f"{module}.py").is_file():
            return {}
        # Only for the import: SciPy and einops would take a mock among the modules for the library.
        sys.modules["torch"] = mock.MagicMock(__spec__=ModuleSpec("torch", None), Tensor=type(None))
        try:
            table = importlib.import_module(f"{self._package}.rows.{module}").ROWS
        finally:
            del sys.modules["torch"]
        if networks := sys.modules.get(f"{self._package}.networks"):
            vars(networks)["check_logits"] = mock.Mock()  # Of commits without `with_peers`.
        return table


def main(*folders: Path) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a row prints is no answer.
    sys.path.insert(0, str(folders[0]))
    try:
        from jaxsz.parallel.process import tune_for_training
    except ImportError:  # An earlier commit.
        from jaxsz.parallel.memory import keep_freed_memory as tune_for_training

    tune_for_training()
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    side = Side(*folders)
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        try:
            answer = {"value": getattr(side, method)(*arguments)}
        except Exception as error:
            is_plain = type(error).__name__ == "UnavailableError"
            answer = {"error": str(error) if is_plain else traceback.format_exc()}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
