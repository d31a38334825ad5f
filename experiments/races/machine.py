"""What the benchmark runs on."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version

import jax
import jax.numpy as jnp

from experiments.races.race import sample
from jaxsz.parallel.hardware import processor

_PACKAGES = ("jax", "torch", "braindecode", "mne", "tensorflow")
_SIZE = 1024


def matmul_rate() -> float:
    """The best rate of a large float32 matrix product, in operations a second."""
    matrix, square = jnp.ones((_SIZE, _SIZE)), jax.jit(lambda a: a @ a)
    best = min(sample(lambda: square(matrix).block_until_ready())[0] for _ in range(20))
    return 2 * _SIZE**3 / best


def describe(rate: float) -> str:
    """One sentence for under the table."""
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return (
        f"{os.cpu_count()} cores of {processor()}, whose float32 matrix product reaches "
        f"{rate / 1e9:.0f} GFLOP/s; {', '.join(versions)}."
    )
