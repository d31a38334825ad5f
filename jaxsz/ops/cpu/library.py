"""Builds the kernels for this CPU on first use, and keeps them in the cache."""

import contextlib
import ctypes
import functools
import logging
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import jax
import jaxlib

from data_pipeline.cache import cache_folder, digest

logger = logging.getLogger(__name__)

TARGET = "jaxsz_kernel"

_SOURCES = Path(__file__).with_name("kernels")
_FLAGS = ("-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing")
_SHARED = ("-shared", "-fPIC", "-fvisibility=hidden", "-pthread")


def available(x: jax.Array) -> bool:
    """Whether kernels can take `x`. The first call that finds it suitable builds them."""
    suits = x.dtype in ("float32", "bfloat16") and x.size != 0
    return suits and os.environ.get("JAXSZ_KERNELS") != "0" and _register()


@functools.cache
def _register() -> bool:
    try:
        handler = _load().jaxsz_kernel
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        lines = (getattr(error, "stderr", None) or str(error)).strip().splitlines()
        logger.warning(
            "The CPU kernels could not be built, so this model runs slower, with the same "
            "results: %s. Install g++ or name a C++ compiler in CXX, or set JAXSZ_KERNELS=0.",
            next((line for line in lines if "error" in line), " ".join(lines[:1])),
        )
        return False
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return True


def _load() -> ctypes.CDLL:
    program, *own_flags = shlex.split(os.environ.get("CXX", "")) or ["c++"]
    compiler = [program, *own_flags, *(f for f in _FLAGS if not _is_set(f, own_flags))]
    # The macros tell compilers and instruction sets apart, where unlike hosts share a home folder.
    macros = _run(*compiler, "-dM", "-E", "-x", "c++", os.devnull)
    sources = [path.read_text() for path in sorted(_SOURCES.iterdir())]
    name = f"{digest(compiler, sorted(macros.splitlines()), jaxlib.__version__, sources)}.so"
    folder = cache_folder() / "kernels"
    try:
        # Private, since whoever can write a library here can run code as this user.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _load_or_build(compiler, folder / name)
    except OSError:
        with tempfile.TemporaryDirectory() as elsewhere:
            return _load_or_build(compiler, Path(elsewhere) / name)


def _is_set(flag: str, own_flags: list[str]) -> bool:
    return "=" in flag and any(own.startswith(flag.split("=")[0]) for own in own_flags)


def _load_or_build(compiler: list[str], path: Path) -> ctypes.CDLL:
    with contextlib.suppress(OSError):
        return ctypes.CDLL(str(path.resolve()))
    logger.info("Building the CPU kernels, once for this machine.")
    # It appears by rename, so that no other process loads half of it.
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        built, source = Path(scratch) / path.name, _SOURCES / "library.cc"
        headers = "-isystem", jax.ffi.include_dir()
        _run(*compiler, *_SHARED, *headers, str(source), "-o", str(built))
        built.replace(path)
    return ctypes.CDLL(str(path.resolve()))


def _run(*command: str) -> str:
    done = subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
    return done.stdout
