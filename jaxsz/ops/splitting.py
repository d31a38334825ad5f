"""A form for programs that `jit` splits over devices, which is known only when they are lowered."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

Function = Callable[[jax.Array], jax.Array]


def unless_split(whole: Function, split: Function, x: jax.Array) -> jax.Array:
    """`whole(x)`, or `split(x)` in a split program. Derivatives are those of `split`."""
    return _choice.bind(x, whole=whole, split=jax.make_jaxpr(split)(x))


def _function(split: ClosedJaxpr) -> Function:
    return lambda x: jaxpr_as_fun(split)(x)[0]


def _lower(context: Any, x: Any, *, whole: Function, split: ClosedJaxpr) -> Any:
    # Under `pmap` and `shard_map` the context has no such count, and each device runs its part.
    several = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    return mlir.lower_fun(_function(split) if several else whole, False)(context, x)


def _map(arrays: Any, axes: Any, *, whole: Function, split: ClosedJaxpr) -> Any:
    return unless_split(jax.vmap(whole, axes[0]), jax.vmap(_function(split), axes[0]), *arrays), 0


_choice = Primitive("jaxsz_unless_split")
_choice.def_impl(lambda x, whole, split: whole(x))
_choice.def_abstract_eval(lambda _, whole, split: split.out_avals[0])
mlir.register_lowering(_choice, _lower)
batching.primitive_batchers[_choice] = _map
ad.defjvp(_choice, lambda change, x, whole, split: jax.jvp(_function(split), (x,), (change,))[1])
