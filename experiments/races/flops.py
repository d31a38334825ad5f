"""Counts the operations in a program's matrix products and convolutions."""

import math

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters import partial_eval


def count_flops(jaxpr: Jaxpr) -> int:
    """Two for each multiply-add that runs on a CPU. XLA's own count takes a loop's body once."""
    needed, _ = partial_eval.dce_jaxpr(jaxpr, True)
    return sum(map(_of_equation, needed.eqns))


def _of_equation(equation: JaxprEqn) -> int:
    name, params = equation.primitive.name, equation.params
    if name in ("dot_general", "conv_general_dilated"):
        left, right, out = (v.aval.shape for v in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
        layout = params["dimension_numbers"]
        if name == "dot_general":
            return 2 * math.prod(out) * math.prod(left[axis] for axis in layout[0][0])
        terms = math.prod(right) // right[layout.rhs_spec[0]] // math.prod(params["lhs_dilation"])
        return 2 * math.prod(out) * terms
    if name == "ffi_call":
        return int(dict(params["attributes"]).get("flops", 0))
    if name == "cond":
        platforms = params.get("branches_platforms") or ()
        chosen = next((i for i, each in enumerate(platforms) if each and "cpu" in each), -1)
        return count_flops(params["branches"][chosen].jaxpr)
    repeats = params["length"] if name == "scan" else 1
    return repeats * sum(map(count_flops, jaxprs_in_params(params)))
