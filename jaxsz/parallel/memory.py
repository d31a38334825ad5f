"""Keeps a step's working memory in the process from one step to the next."""

import ctypes
import os
import platform

from jaxsz.parallel.hardware import expects_accelerator

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # From glibc's malloc.h.


def keep_freed_memory() -> None:
    """Tells glibc to reuse large blocks instead of handing them back to the kernel.

    XLA allocates a program's temporaries as one block for each call. glibc maps anything over
    32 MB afresh, and faulting those pages in can take longer than the arithmetic. Only the main
    arena can hold such a block, so this must run before other threads start. A user's own
    tuning is left alone, and so is the host of an accelerator, whose many threads would queue for
    the one arena.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if tuned or platform.libc_ver()[0] != "glibc" or expects_accelerator():
        return
    mallopt = ctypes.CDLL(None).mallopt
    for setting, value in {_ARENA_MAX: 1, _MMAP_MAX: 0, _TRIM_THRESHOLD: 2**31 - 1}.items():
        mallopt(setting, value)
