"""Settings that hold for a whole process. Commands make them, and the library does not."""

import atexit
import gc
import os

from jaxsz.parallel.hardware import expects_accelerator
from jaxsz.parallel.memory import keep_freed_memory

_EXTRA_OPTIONS = "--xla_backend_extra_options"
# XLA's own option, then the two by which LLVM's vectoriser copies a loop's body.
_NO_UNROLLING = (
    "xla_cpu_disable_loop_unrolling=1,"
    "-force-vector-interleave=1,-enable-epilogue-vectorization=false"
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def tune_for_training() -> None:
    """Call it first, before any thread starts and before JAX computes anything."""
    keep_freed_memory()
    collect_seldom()
    # A step has hundreds of loops over a few values each. Unrolling them is up to half of the time
    # to compile it, and `jit` has no option for that.
    flags = os.environ.get("XLA_FLAGS", "")
    names_a_file = flags.strip() and not flags.strip().startswith("-")
    if not (_EXTRA_OPTIONS in flags or names_a_file or expects_accelerator()):
        os.environ["XLA_FLAGS"] = f"{_EXTRA_OPTIONS}={_NO_UNROLLING} {flags}"


def collect_seldom() -> None:
    """Imports and tracing make millions of objects that last, in which Python seeks cycles."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
