"""Builds the kernels for this CPU on first use, and keeps them in the cache.

The build runs beside tracing, and only a program that is lowered or run must wait for it.
"""

import contextlib
import ctypes
import functools
import logging
import os
import shlex
import subprocess
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib

from data_pipeline.cache import cache_folder, digest

logger = logging.getLogger(__name__)

TARGET = "jaxsz_kernel"

_SOURCES = Path(__file__).with_name("kernels")
_FLAGS = ("-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-fno-strict-aliasing")
_SHARED = ("-shared", "-fPIC", "-fvisibility=hidden", "-pthread")
_FAULTS = (OSError, ValueError, subprocess.CalledProcessError)


def available(x: jax.Array) -> bool:
    """Whether kernels can take `x`. The first call that finds it suitable starts their build."""
    suits = x.dtype in ("float32", "bfloat16") and x.size != 0
    return suits and os.environ.get("JAXSZ_KERNELS") != "0" and _build() is not None


def has_failed() -> bool:
    """Waits for a build that has begun."""
    build = _build() if _build.cache_info().currsize else None
    return build is not None and not build.result()


@functools.cache
def _build() -> Future[bool] | None:
    try:
        recipe = _compiler_and_name()
    except _FAULTS as error:
        _warn(error)
        return None
    builder = ThreadPoolExecutor(1, "kernels")
    build = builder.submit(_register, *recipe)
    builder.shutdown(wait=False)
    return build


def _register(compiler: list[str], name: str) -> bool:
    try:
        handler = _load(compiler, name).jaxsz_kernel
    except _FAULTS as error:
        _warn(error)
        return False
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return True


def _warn(error: Exception) -> None:
    lines = (getattr(error, "stderr", None) or str(error)).strip().splitlines()
    logger.warning(
        "The CPU kernels could not be built, so this model runs slower, with the same "
        "results: %s. Install g++ or name a C++ compiler in CXX, or set JAXSZ_KERNELS=0.",
        next((line for line in lines if "error" in line), " ".join(lines[:1])),
    )


def _compiler_and_name() -> tuple[list[str], str]:
    program, *own_flags = shlex.split(os.environ.get("CXX", "")) or ["c++"]
    compiler = [program, *own_flags, *(f for f in _FLAGS if not _is_set(f, own_flags))]
    # The macros tell compilers and instruction sets apart, where unlike hosts share a home folder.
    macros = sorted(_run(*compiler, "-dM", "-E", "-x", "c++", os.devnull).splitlines())
    sources = [path.read_text() for path in sorted(_SOURCES.iterdir())]
    return compiler, f"{digest(compiler, macros, jaxlib.__version__, sources)}.so"


def _load(compiler: list[str], name: str) -> ctypes.CDLL:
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
