"""The one place that decides which form of an operation runs."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu import library
from jaxsz.ops.cpu.calls import in_float32
from jaxsz.ops.splitting import unless_split

Form = Callable[..., Any]


def pick(
    plain: Form,
    *arrays: Any,
    leaner: Form | None = None,
    split: Form | None = None,
    cpu: Form | None = None,
    kernel: Form | None = None,
) -> Any:
    """`plain(*arrays)` up to rounding, by the last of these forms that can run.

    Args:
        plain: The definition. `JAXSZ_PLAIN=1` runs nothing else.
        arrays: The signal, then any weights.
        leaner: For every platform. It must need fewer FLOPs and fewer bytes than `plain`.
        split: For one array that `jit` splits over devices, where XLA would gather it for `plain`.
        cpu: For XLA's CPU back end.
        kernel: For one CPU, in C++. Before `arrays` it takes the form that would run without it,
            to which it leaves other devices, exports and forward mode. With a kernel, no form may
            close over a traced value.
    """
    arrays = tuple(map(jnp.asarray, arrays))
    if os.environ.get("JAXSZ_PLAIN") == "1":
        return plain(*arrays)
    form = leaner or plain
    if split:
        form = partial(unless_split, form, split)
    if jax.default_backend() != "cpu":
        return form(*arrays)
    if cpu:  # A program that is traced here may still be lowered for an accelerator.
        form = partial(jax.lax.platform_dependent, cpu=cpu, default=form)
    if kernel and library.available(arrays[0]):
        return in_float32(kernel, form, *arrays)
    return form(*arrays)
