"""A fast form behaves as its plain definition under every transformation."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxsz import ops
from jaxsz.ops import convolve
from jaxsz.ops.cpu.library import TARGET
from tests.models.plain import assert_close, quick_jit

pytestmark = pytest.mark.usefixtures("kernels")

RNG = np.random.default_rng(0)
X, KERNEL = (RNG.normal(size=shape).astype(np.float32) for shape in [(8, 6, 2), (3, 2, 4)])
XS, KERNELS = np.stack([X, -X, X**2]), np.stack([KERNEL, KERNEL**2, KERNEL - 1])


def loss(layer, x, kernel):
    return jnp.sin(layer(x, kernel)).sum()


def own_derivatives(x, kernel):
    """A kernel, a linear primitive, and two rules for tangents."""
    x = ops.moveaxis(ops.elu(convolve(x, kernel))[None], 0, 1)
    return x / (1 + ops.moments(x)[1])


def gradients(function):
    return jax.value_and_grad(function, (0, 1))


def mesh():
    return Mesh(np.array(jax.devices()), ("batch",))


def in_shards(f, **options):
    def whole(x, kernel):
        return jax.lax.psum(f(x, kernel), "batch")

    return jax.shard_map(whole, mesh=mesh(), in_specs=(P("batch"), P()), out_specs=P(), **options)


def scanned(f):
    return lambda xs, kernel: jax.lax.map(lambda x: f(x, kernel), xs).sum()


CASES = {
    "map-inputs": lambda f: jax.vmap(gradients(f), (0, None))(XS, KERNEL),
    "map-kernels": lambda f: jax.vmap(gradients(f), (None, 0))(X, KERNELS),
    "map-twice": lambda f: jax.vmap(jax.vmap(gradients(f), (0, None)), (None, 0))(XS, KERNELS),
    "gradient-of-map": lambda f: gradients(
        lambda xs, kernel: jax.vmap(f, (1, None))(xs, kernel).sum()
    )(XS.swapaxes(0, 1), KERNEL),
    "forward-mode": lambda f: jax.jacfwd(f, 1)(X, KERNEL),
    "forward-mode-twice": lambda f: jax.jacfwd(jax.jacfwd(f, 1), 1)(X, KERNEL),
    "hessian": lambda f: jax.hessian(f, 1)(X, KERNEL),
    "gradient-of-gradient": lambda f: gradients(lambda *a: (jax.grad(f)(*a) ** 2).sum())(X, KERNEL),
    "remat": lambda f: gradients(jax.checkpoint(f))(X, KERNEL),
    "scan": lambda f: gradients(scanned(f))(XS, KERNEL),
    "shard-map": lambda f: gradients(in_shards(f))(X, KERNEL),
    "unchecked-shard-map": lambda f: gradients(in_shards(f, check_vma=False))(X, KERNEL),
}


@pytest.mark.parametrize("case", CASES)
def test_a_transformed_fast_form_equals_the_transformed_definition(case, monkeypatch):
    def transformed():
        return quick_jit(lambda: CASES[case](functools.partial(loss, own_derivatives)))()

    ours = transformed()
    monkeypatch.setenv("JAXSZ_PLAIN", "1")
    expected = transformed()
    for part, expected_part in zip(*map(jax.tree.leaves, (ours, expected)), strict=True):
        assert_close(part, expected_part, 2e-5)


def test_one_device_runs_kernels_and_several_run_the_jax_form_alike():
    step = jax.jit(gradients(functools.partial(loss, convolve)))
    split = jax.device_put(X, NamedSharding(mesh(), P("batch")))
    assert step.lower(X, KERNEL).compile().as_text().count(f'"{TARGET}"') == 3
    assert TARGET not in step.lower(split, KERNEL).as_text()
    assert_close(step(split, KERNEL), step(X, KERNEL), 1e-5)
    assert_close(convolve(split, KERNEL), convolve(X, KERNEL), 1e-5)


def test_an_export_needs_no_kernel():
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 6, 2"), np.float32)
    exported = jax.export.export(jax.jit(convolve))(any_batch, KERNEL)
    assert TARGET not in exported.mlir_module()
    assert_close(exported.call(X, KERNEL), convolve(X, KERNEL), 1e-5)
