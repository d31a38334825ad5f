"""Gives a function a fast reverse gradient, and keeps every other derivative.

`jax.custom_vjp` would forbid forward mode. So the tangent is a linear primitive: run as it stands,
it is that of the JAX form, and transposed, it is the kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxsz.ops.cpu.calls import Arrays, Function, either, either_traced, typed_by_device


def with_gradient(
    portable: Callable[..., jax.Array], forward: Function, backward: Callable[..., Sequence[Any]]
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
        return either_traced(
            native, lambda *inputs: [portable(*inputs), jnp.zeros(kept.shape, kept.dtype)], *inputs
        )

    def run_with_tangent(inputs: Arrays, tangents: Any) -> tuple[jax.Array, jax.Array]:
        wanted = [not isinstance(each, SymbolicZero) for each in tangents]

        def chosen(items: Sequence[Any]) -> list[Any]:
            return [each for each, want in zip(items, wanted, strict=True) if want]

        def of_chosen(inputs: Arrays) -> Callable[..., jax.Array]:
            def function(*changed: jax.Array) -> jax.Array:
                new = iter(changed)
                pairs = zip(inputs, wanted, strict=True)
                return portable(*(next(new) if want else x for x, want in pairs))

            return function

        def push(_: jax.Array, __: jax.Array, *arrays: jax.Array) -> jax.Array:
            inputs, tangents = arrays[: len(wanted)], arrays[len(wanted) :]
            return jax.jvp(of_chosen(inputs), chosen(inputs), list(tangents))[1]

        def pull(*arrays: jax.Array) -> Arrays:
            return either(
                lambda *arrays: chosen(backward(wanted, *arrays)),
                lambda g, _, __, *inputs: jax.vjp(of_chosen(inputs), *chosen(inputs))[1](g),
                *arrays,
            )

        fixed = *run(True, *inputs), *inputs
        tangent = _tangent.bind(*fixed, *chosen(tangents), n_fixed=len(fixed), push=push, pull=pull)
        return fixed[0], tangent

    function = jax.custom_jvp(lambda *inputs: run(False, *inputs)[0])
    function.defjvp(run_with_tangent, symbolic_zeros=True)
    return lambda *inputs: (portable if typed_by_device(inputs) else function)(*inputs)


def linear(forward: Function, transposed: Function, *arrays: jax.Array) -> Arrays:
    """`forward(*arrays)`, a linear function whose gradient is `transposed`."""
    return _linear.bind(*arrays, forward=forward, transposed=transposed)


def _push(*arrays: jax.Array, n_fixed: int, push: Any, pull: Function) -> jax.Array:
    return push(*arrays)


def _transpose(g: Any, *arrays: Any, n_fixed: int, push: Any, pull: Function) -> list[Any]:
    if isinstance(g, ad.Zero):
        return [None] * len(arrays)
    pairs = zip(arrays[n_fixed:], pull(g, *arrays[:n_fixed]), strict=True)
    return [None] * n_fixed + [found if ad.is_undefined_primal(x) else None for x, found in pairs]


def _map(arrays: Arrays, axes: Any, *, n_fixed: int, push: Any, pull: Function) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    arrays, axes = list(arrays), list(axes)
    for i in (0, *range(n_fixed, len(arrays))):  # The result, for its shape, and the tangents.
        x, axis, axes[i] = arrays[i], axes[i], 0
        arrays[i] = jax.lax.broadcast(x, [size]) if axis is None else jnp.moveaxis(x, axis, 0)
    push, pull = jax.vmap(push, tuple(axes)), jax.vmap(pull, (0, *axes[:n_fixed]))
    return _tangent.bind(*arrays, n_fixed=n_fixed, push=push, pull=pull), 0


def _differentiate(arrays: Arrays, tangents: Any, *, n_fixed: int, push: Any, pull: Any) -> Any:
    return jax.jvp(push, tuple(arrays), tuple(map(ad.instantiate_zeros, tangents)))


_tangent = Primitive("jaxsz_tangent")
_tangent.def_impl(_push)
_tangent.def_abstract_eval(lambda result, *_, **__: result)
mlir.register_lowering(_tangent, mlir.lower_fun(_push, multiple_results=False))
ad.primitive_transposes[_tangent] = _transpose
ad.primitive_jvps[_tangent] = _differentiate
batching.primitive_batchers[_tangent] = _map


def _forward(*arrays: Any, forward: Function, transposed: Function) -> Arrays:
    return forward(*arrays)


def _transpose_linear(g: Any, *arrays: Any, forward: Function, transposed: Function) -> Any:
    pairs = zip(arrays, linear(transposed, forward, *map(ad.instantiate_zeros, g)), strict=True)
    return [found if ad.is_undefined_primal(x) else None for x, found in pairs]


def _differentiate_linear(arrays: Arrays, tangents: Any, **forms: Function) -> Any:
    tangents = map(ad.instantiate_zeros, tangents)
    return _linear.bind(*arrays, **forms), _linear.bind(*tangents, **forms)


def _map_linear(arrays: Arrays, axes: Any, *, forward: Function, transposed: Function) -> Any:
    arrays = jax.vmap(lambda *arrays: arrays, tuple(axes))(*arrays)
    results = linear(jax.vmap(forward), jax.vmap(transposed), *arrays)
    return results, [0] * len(results)


_linear = Primitive("jaxsz_linear")
_linear.multiple_results = True
_linear.def_impl(_forward)
_linear.def_abstract_eval(lambda *kinds, forward, **_: jax.make_jaxpr(forward)(*kinds).out_avals)
mlir.register_lowering(_linear, mlir.lower_fun(_forward))
ad.primitive_transposes[_linear] = _transpose_linear
ad.primitive_jvps[_linear] = _differentiate_linear
batching.primitive_batchers[_linear] = _map_linear
