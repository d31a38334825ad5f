"""Calls a kernel where that is possible, and its JAX form everywhere else.

The choice is made when the program is lowered. An exported program must run without jaxsz, and XLA
cannot split a kernel's work over devices, so both get the JAX form.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsz.ops.cpu.library import TARGET, has_failed

Arrays = Sequence[jax.Array]
Function = Callable[..., Arrays]

NOTHING = np.zeros(0, np.float32)
"""Stands for an array that a kernel does not need."""


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.float32)


def call(kernel: str, inputs: Sequence[Any], outputs: Sequence[Any], **settings: int) -> Arrays:
    """Runs a kernel of `kernels/library.cc`, which trusts these shapes and types.

    The setting `flops` is only for benchmarks to read.
    """
    # A size that is symbolic belongs to an export, which never runs the kernel.
    known = {name: np.int64(n) for name, n in settings.items() if isinstance(n, int | np.integer)}
    function = jax.ffi.ffi_call(TARGET, outputs, vmap_method="expand_dims")
    return function(*inputs, kernel=kernel, rank=np.int64(outputs[0].ndim), **known)


def in_float32(kernel: Callable[..., Any], portable: Callable[..., Any], *arrays: jax.Array) -> Any:
    """`kernel(portable, *arrays)` in the only type that kernels have, and back to the first's."""
    types = [x.dtype for x in arrays]

    def cast(results: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(dtype), results)

    def in_own_types(*wide: jax.Array) -> Any:
        return cast(portable(*map(cast, wide, types)), jnp.float32)

    return cast(kernel(in_own_types, *cast(arrays, jnp.float32)), types[0])


def either(native: Function, portable: Function, *arrays: jax.Array) -> Arrays:
    """`native(*arrays)` or `portable(*arrays)`. Derivatives are those of `portable`.

    Neither may close over a traced value.
    """
    if typed_by_device(arrays):
        return portable(*arrays)
    return either_traced(jax.make_jaxpr(native)(*arrays), portable, *arrays)


def either_traced(native: ClosedJaxpr, portable: Function, *arrays: jax.Array) -> Arrays:
    return _either.bind(*arrays, native=native, portable=portable)


def typed_by_device(arrays: Arrays) -> bool:
    """Whether a type says how its array lies on devices, which a kernel's result would not.

    That is so on an explicit mesh, and within a `shard_map` that checks what varies.
    """

    def varying(kind: Any) -> bool:
        return bool(kind.mat.varying if hasattr(kind, "mat") else kind.vma)  # `vma` in JAX 0.7.

    return any(any(kind.sharding.spec) or varying(kind) for kind in map(jax.typeof, arrays))


def _run(*arrays: Any, native: ClosedJaxpr, portable: Function) -> Arrays:
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    on_one_cpu = len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
    return (jaxpr_as_fun(native) if on_one_cpu and not has_failed() else portable)(*arrays)


def _lower_portable(context: Any, *arrays: Any, native: ClosedJaxpr, portable: Function) -> Any:
    return mlir.lower_fun(portable)(context, *arrays)


def _lower_for_cpu(context: Any, *arrays: Any, native: ClosedJaxpr, portable: Function) -> Any:
    module = context.module_context
    # Under `pmap` and `shard_map` the context has no such count, and each device runs its part.
    split = getattr(module.axis_context, "num_devices", 1) > 1
    in_jax = split or module.lowering_parameters.for_export or has_failed()
    return mlir.lower_fun(portable if in_jax else jaxpr_as_fun(native))(context, *arrays)


def _map(arrays: Arrays, axes: Any, *, native: ClosedJaxpr, portable: Function) -> Any:
    axes = tuple(axes)
    results = either(jax.vmap(jaxpr_as_fun(native), axes), jax.vmap(portable, axes), *arrays)
    return results, [0] * len(results)


def _differentiate(arrays: Arrays, tangents: Any, **forms: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return _either.bind(*arrays, **forms), jax.jvp(forms["portable"], tuple(arrays), tangents)[1]


_either = Primitive("jaxsz_either")
_either.multiple_results = True
_either.def_impl(_run)
_either.def_abstract_eval(lambda *_, native, portable: native.out_avals)
mlir.register_lowering(_either, _lower_portable)
mlir.register_lowering(_either, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_either] = _map
ad.primitive_jvps[_either] = _differentiate
