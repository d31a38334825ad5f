"""The accelerators of this machine, as seen without JAX."""

import os
from importlib.util import find_spec
from pathlib import Path

_DEVICES = Path("/dev")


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
