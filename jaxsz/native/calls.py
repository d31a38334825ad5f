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

from jaxsz.native.library import TARGET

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


def either(native: Function, portable: Function, *arrays: jax.Array) -> Arrays:
    """`native(*arrays)` or `portable(*arrays)`. Derivatives are those of `portable`.

    Neither may close over a traced value.
    """
    return _either.bind(*arrays, native=jax.make_jaxpr(native)(*arrays), portable=portable)


def with_gradient(
    portable: Callable[..., jax.Array],
    forward: Callable[..., Arrays],
    backward: Callable[..., Sequence[jax.Array | None]],
) -> Callable[..., jax.Array]:
    """`portable`, with kernels for its result and for its reverse gradient.

    Args:
        portable: A JAX function of arrays.
        forward: `(keep, *inputs) -> (result, kept)`. Without `keep`, `kept` may be empty.
        backward: `(wanted, g, result, kept, *inputs) -> gradients`. It may give None for an input
            that is not `wanted`.
    """

    def run(keep: bool, *inputs: jax.Array) -> Arrays:
        native = jax.make_jaxpr(lambda *inputs: forward(keep, *inputs))(*inputs)
        kept = native.out_avals[1]  # The portable gradient does not read it.
        return _either.bind(
            *inputs,
            native=native,
            portable=lambda *inputs: [portable(*inputs), jnp.zeros(kept.shape, kept.dtype)],
        )

    def run_and_keep(*inputs: Any) -> tuple[jax.Array, Any]:
        arrays = [each.value for each in inputs]
        result, kept = run(True, *arrays)
        wanted = [() if each.perturbed else None for each in inputs]  # Structure, so it is static.
        return result, (wanted, result, kept, arrays)

    def gradients(saved: Any, g: jax.Array) -> tuple[jax.Array | None, ...]:
        marks, result, kept, inputs = saved
        wanted = [mark is not None for mark in marks]
        if not isinstance(g, jax.Array):  # A symbolic zero.
            return (None,) * len(inputs)

        def chosen(gradients: Sequence[Any]) -> Arrays:
            return [each for each, want in zip(gradients, wanted, strict=True) if want]

        found = iter(
            either(
                lambda *arrays: chosen(backward(wanted, *arrays)),
                lambda g, _, __, *inputs: chosen(jax.vjp(portable, *inputs)[1](g)),
                *(g, result, kept, *inputs),
            )
        )
        return tuple(next(found) if want else None for want in wanted)

    function = jax.custom_vjp(lambda *inputs: run(False, *inputs)[0])
    function.defvjp(run_and_keep, gradients, symbolic_zeros=True)
    return function


def _run(*arrays: Any, native: ClosedJaxpr, portable: Function) -> Arrays:
    devices = {device for x in arrays if isinstance(x, jax.Array) for device in x.devices()}
    on_one_cpu = len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
    return (jaxpr_as_fun(native) if on_one_cpu else portable)(*arrays)


def _lower_portable(context: Any, *arrays: Any, native: ClosedJaxpr, portable: Function) -> Any:
    return mlir.lower_fun(portable)(context, *arrays)


def _lower_for_cpu(context: Any, *arrays: Any, native: ClosedJaxpr, portable: Function) -> Any:
    module = context.module_context
    # Under `pmap` and `shard_map` the context has no such count, and each device runs its part.
    split = getattr(module.axis_context, "num_devices", 1) > 1
    function = portable if split or module.lowering_parameters.for_export else jaxpr_as_fun(native)
    return mlir.lower_fun(function)(context, *arrays)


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
