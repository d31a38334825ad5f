"""Options that shorten the work of XLA's compiler for a CPU."""

import functools
from typing import Any

import jax

# The newer emitters take a third longer to compile our steps, which run within a tenth as fast.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


def compiler_options(*, runs_once: bool = False) -> dict[str, Any] | None:
    """For `jax.jit`. A program that `runs_once` compiles several times faster, and runs slower."""
    if jax.default_backend() != "cpu" or not _are_known():
        return None
    return _OPTIONS | _UNOPTIMISED if runs_once else _OPTIONS


@functools.cache
def _are_known() -> bool:
    """XLA renames and drops its options from one release to the next."""
    try:
        jax.jit(lambda: ()).lower().compile(_OPTIONS | _UNOPTIMISED)
    except jax.errors.JaxRuntimeError:
        return False
    return True
