import os
import platform
import subprocess
import sys

import pytest

# The page faults of a thread that fills a large block which it has filled and freed before.
SCRIPT = """
import resource, threading
from jaxsz.parallel.memory import keep_freed_memory

def fill_twice():
    b"x" * 40_000_000
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 40_000_000
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)

keep_freed_memory()
threading.Thread(target=fill_twice).start()
"""


def faults(**env):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    return int(subprocess.check_output([sys.executable, "-c", SCRIPT], env=clean | env))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it tunes glibc alone")
def test_a_large_block_is_reused_on_a_cpu_unless_the_user_tunes_malloc():
    assert faults() < 10 < min(faults(MALLOC_ARENA_MAX="4"), faults(JAX_PLATFORMS="cuda"))
