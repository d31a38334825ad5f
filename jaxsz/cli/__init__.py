"""The `jaxsz` command. Each command imports what it needs, so that `--help` is quick."""

import importlib.util
import io
import logging
import os
import pkgutil
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from data_pipeline.errors import InputError
from jaxsz.cli.parser import parse
from jaxsz.cli.text import printable
from jaxsz.parallel.hardware import expects_accelerator
from jaxsz.parallel.process import collect_seldom, tune_for_training

BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its encoding may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse(sys.argv[1:] if arguments is None else arguments)
    if hasattr(options, "coordinator") or options.handler.endswith(("demo", "check")):
        tune_for_training()
    else:
        collect_seldom()
    if hasattr(options, "coordinator") and not options.coordinator and expects_accelerator():
        from jaxsz.parallel.clusters import on_tpu_slice

        options.coordinator = "auto" if on_tpu_slice() else None
    if getattr(options, "coordinator", None):
        from jaxsz.parallel import hosts

        return hosts.run_and_leave(lambda: _run(options))
    return _run(options)


def _run(options: Namespace) -> int:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    loggers = [logging.getLogger(name) for name in ("jaxsz", "data_pipeline")]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False  # Libraries that we import add handlers of their own to the root.
    try:
        if not _join_hosts(options):
            handler.setLevel(logging.ERROR)
        _load_plugins(getattr(options, "plugin", []))
        pkgutil.resolve_name(options.handler)(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return _refuse(f"{cause}. Correct that, and run it again.")
    except KeyboardInterrupt:
        return INTERRUPTED
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.propagate = True
    return 0


def _refuse(message: str) -> int:
    print(f"jaxsz: {printable(message)}", file=sys.stderr)
    return BAD_INPUT


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage())


def _join_hosts(options: Namespace) -> bool:
    """Whether this process is the one that reports."""
    if not getattr(options, "coordinator", None):
        if getattr(options, "hosts", None) or getattr(options, "host_id", None):
            raise InputError("--hosts and --host-id need --coordinator HOST:PORT.")
        return True
    from jaxsz.parallel import hosts
    from jaxsz.parallel.compilation import share_compiled_programs

    hosts.join(options.coordinator, options.hosts, options.host_id)
    share_compiled_programs()
    return hosts.is_primary()


def _load_plugins(paths: Sequence[Path]) -> None:
    for path in paths:
        if not path.is_file():
            raise InputError(f"The plugin {path} does not exist. Give a Python file.")
        name = f"jaxsz_plugin_{path.stem}"
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise InputError(f"The plugin {path} is not a .py file. Give a Python file.")
        # Dataclasses look their module up by name.
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
