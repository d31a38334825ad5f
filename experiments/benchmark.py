"""Times jaxsz beside its peers and prints the table of docs/speed.md.

    python experiments/benchmark.py [--against COMMIT] [--only NAME ...] [--json] [--out FOLDER]

It needs the `bench` extra, except with `--against`, and for `floors`, `released` and `sweeps`.
"""

import argparse
import contextlib
import importlib
import json
import os
import pkgutil
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from experiments.races import commits, rows
from experiments.races.race import RELEASED, Options, Race, Result, UnavailableError, run_race
from experiments.races.table import duration, markdown
from jaxsz.parallel.process import tune_for_training

Rows = Mapping[str, Callable[[Options], Race] | None]


def _groups() -> list[str]:
    return [module.name.replace("_", "-") for module in pkgutil.iter_modules(rows.__path__)]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="benchmark.py",
        description="Times jaxsz beside its peers. Exits with 1 if a row could not be measured.",
        epilog=f"Groups: {', '.join(_groups())}.",
    )
    add = parser.add_argument
    add("--against", metavar="COMMIT", help="take an earlier commit of jaxsz as every row's peer")
    add("--only", nargs="+", action="extend", metavar="NAME", help="groups, or rows: eegnet/train")
    add("--json", action="store_true", help="print a list of rows instead of the table")
    add("--out", type=Path, metavar="FOLDER", help="keep speed.md and speed.json there")
    add("--rounds", type=int, metavar="N", help="time each side N times")
    add("--torch-compile", action="store_true", help="try torch.compile on every twin (slow)")
    add(
        "--data",
        type=Path,
        default=os.environ.get("JAXSZ_TEST_DATA"),
        metavar="FOLDER",
        help="the folder that holds the real corpora (default: $JAXSZ_TEST_DATA)",
    )
    return parser


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _own_rows(group: str) -> Rows:
    return importlib.import_module(f"{rows.__name__}.{group.replace('-', '_')}").ROWS


def _builders(selector: str, rows_of: Callable[[str], Rows]) -> Rows:
    group, _, word = selector.partition("/")
    table = (_own_rows if group == "released" else rows_of)(group)  # It races a commit anyway.
    if word and word not in table:
        raise UnavailableError(f"{group} has the rows {', '.join(table)}")
    return {f"{group}/{each}": table[each] for each in ([word] if word else table)}


def _measure(
    selectors: Sequence[str], rows_of: Callable[[str], Rows], options: Options, rate: float
) -> Iterator[Result | None]:
    """Each row's result, or None after saying why it has none. One failure costs one row."""

    def explain(name: str, error: Exception) -> None:
        if isinstance(error, ModuleNotFoundError):
            _say(f"{name}: {error}. docs/speed.md says how to install the peers.")
        elif isinstance(error, UnavailableError):
            _say(f"{name}: {error}")
        else:
            _say(f"{name} failed:\n{traceback.format_exc()}")

    for selector in selectors:
        try:
            builders = _builders(selector, rows_of)
        except Exception as error:
            explain(selector, error)
            yield None
            continue
        for name, build in builders.items():
            if build is None:
                _say(f"{name} is left out, since the earlier commit has no such row.")
                continue
            start = time.perf_counter()
            try:
                result = run_race(name, build(options), rate, options.rounds)
            except Exception as error:
                explain(name, error)
                yield None
                continue
            cpu_ratio, spent = result.peer_cpu_s / result.ours_cpu_s, time.perf_counter() - start
            _say(
                f"{name}: {duration(result.ours_s)} against {duration(result.peer_s)} "
                f"({result.peer}), {result.ratio:.2f}×; in CPU time {duration(result.ours_cpu_s)}, "
                f"{cpu_ratio:.2f}× [{spent:.0f} s]"
            )
            yield result


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    selectors = list(dict.fromkeys(arguments.only or _groups()))
    for selector in selectors:
        if selector.partition("/")[0] not in _groups():
            parser.error(f"there is no row {selector}; the groups are {', '.join(_groups())}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    tune_for_training()  # As in `jaxsz train`. The peers in this process gain from it too.
    # The peers run on the CPU, and a cached program would hide the time to compile it.
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    from experiments.races import machine

    rate = machine.matmul_rate()
    results: list[Result] = []
    complete = True

    def report(as_json: bool) -> str:
        if as_json:
            return json.dumps([result.as_dict() for result in results], indent=2) + "\n"
        return markdown(results, machine.describe(rate))

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxsz-benchmark-"))
        data = arguments.data and arguments.data.resolve()
        commit = arguments.against or RELEASED
        options = Options(Path(scratch), data, arguments.rounds, arguments.torch_compile, commit)
        rows_of: Callable[[str], Rows] = _own_rows
        if arguments.against:
            try:
                rows_of = stack.enter_context(
                    commits.rows_against(arguments.against, options, _say)
                )
            except UnavailableError as error:
                parser.error(str(error).strip())
        for result in _measure(selectors, rows_of, options, rate):
            if result is None:
                complete = False
                continue
            results.append(result)
            if arguments.out:  # After every row, so that an interrupted run keeps what it has.
                arguments.out.mkdir(parents=True, exist_ok=True)
                (arguments.out / "speed.md").write_text(report(False), encoding="utf-8")
                (arguments.out / "speed.json").write_text(report(True), encoding="utf-8")
    print(report(arguments.json), end="")
    return 0 if complete else 1


if __name__ == "__main__":
    sys.exit(main())
