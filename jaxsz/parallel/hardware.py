"""The processor and the accelerators of this machine, as seen without JAX."""

import os
import platform
import re
from importlib.util import find_spec
from pathlib import Path

_DEVICES = Path("/dev")
_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2"}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    named = re.search(r"model name\s*: (.+)", text)
    vectors = next((f" ({n})" for f, n in _VECTORS.items() if f in text), "")
    return (named[1] if named else platform.machine()) + vectors


def has_nvidia_gpu() -> bool:
    """Whether there is one that the user has not hidden."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return not hidden and any(_DEVICES.glob("nvidia[0-9]*"))


def expects_accelerator() -> bool:
    """Whether JAX is going to compute on one, told before it starts."""
    if platforms := os.environ.get("JAX_PLATFORMS"):
        return not platforms.startswith("cpu")
    has_gpu = has_nvidia_gpu() or any((_DEVICES / name).exists() for name in ("kfd", "dxg"))
    return bool(find_spec("libtpu") or (has_gpu and find_spec("jax_plugins")))
