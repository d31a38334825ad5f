"""Every fast form against its plain definition."""

import math
from functools import partial

import jax
import mne
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsz import ops
from jaxsz.checks.cases import CASES, Case, as_colour, filtered, gated, normalised, pooled
from jaxsz.checks.forms import hard_signals, with_gradients
from jaxsz.ops.cpu.library import TARGET
from tests.models.plain import assert_close

# The other tests turn this down, to compile faster.
USERS_FLAGS = (ops.compiler_options() or {}) | {"xla_backend_optimization_level": 3}
QUICK = {"xla_backend_optimization_level": 0}
FORMS = ("plain", "accelerator", "no compiler", "kernels")


@pytest.fixture(scope="module")
def real_eeg(real_data):
    path = min((real_data / "chbmit-excerpts").rglob("*_a.edf"))
    return mne.io.read_raw_edf(path, verbose="error").get_data(units="uV")


def signals(shape, request):
    yield from hard_signals(shape).items()
    channels = np.arange(shape[-1])
    real = request.getfixturevalue("real_eeg")
    rows = [np.resize(real[c % len(real), c:], math.prod(shape[:-1])) for c in channels]
    yield "real EEG", np.stack(rows, -1).reshape(shape) / 50


def lower(form, function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXSZ_PLAIN", str(int(form == "plain")))
        patch.setenv("JAXSZ_KERNELS", str(int(form == "kernels")))
        if form == "accelerator":
            patch.setattr(jax, "default_backend", lambda: "gpu")
        return jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)


@pytest.mark.parametrize("name", CASES)
def test_a_fast_form_equals_the_plain_definition(name, kernels, request):
    case, rng = CASES[name], np.random.default_rng(0)
    noise, *weights = (rng.standard_normal(shape, np.float32) / 4 for shape in case.shapes)
    lowered = {
        form: lower(form, partial(with_gradients, case.run), noise, *weights) for form in FORMS
    }
    texts = {form: program.as_text() for form, program in lowered.items()}
    assert [form for form in FORMS if TARGET in texts[form]] == ["kernels"] * case.kernel
    assert texts["accelerator"] == texts["plain"] or name.split("/")[0] in REWRITTEN
    distinct = {text: form for form, text in texts.items() if text != texts["plain"]}.values()
    assert distinct
    # A CPU's flags mean nothing to an accelerator's form, and the reference may as well be quick.
    plain = lowered["plain"].compile(QUICK)
    fast = [(f, lowered[f].compile(QUICK if f == "accelerator" else USERS_FLAGS)) for f in distinct]

    usual = None
    for kind, signal in signals(noise.shape, request):
        arrays = signal.astype(np.float32), *weights
        expected = dict(jax.tree.leaves_with_path(jax.device_get(plain(*arrays))))
        # An offset can saturate a leaf to zeros, so its size on noise is the least that counts.
        usual = usual or {path: np.abs(leaf).max() for path, leaf in expected.items()}
        for form, program in fast:
            for path, leaf in jax.tree.leaves_with_path(program(*arrays)):
                if case.ties and path[0].key == "to signal" and kind != "noise":
                    continue
                atol = case.tolerance * max(usual[path], np.abs(expected[path]).max())
                where = f"{form}, on {kind}: {jax.tree_util.keystr(path)}"
                np.testing.assert_allclose(leaf, expected[path], 0, atol, False, where)


def test_no_operation_is_left_out():
    one_form_only = {"Term", "compiler_options", "keep_mask"}
    assert {name.split("/")[0] for name in CASES} == set(ops.__all__) - one_form_only


AT_A_PAPERS_SIZE = {
    "convolve_and_pool": pooled((32, 21, 16, 16, 16), 32, (2, 2)),
    "unpool_and_convolve": Case(ops.unpool_and_convolve, [(1472, 20, 20, 16), (3, 3, 16, 1)]),
    "convolve_as_colour": Case(as_colour, [(8, 224, 224), (7, 7, 3, 64)]),
    "filter_normalise_mix": filtered((64, 512, 20), 8, 64, "sum"),
    "activate_and_pool": normalised(ops.activate_and_pool, (8, 112, 112, 64)),
    "mean_over_time": normalised(ops.mean_over_time, (64, 256, 64)),
    "max_over_time": normalised(ops.max_over_time, (128, 256, 20)),
    "gate_and_pool": gated((64, 256, 64), activation=jax.nn.elu, pool=4),
    "gate_and_pool/1": gated((128, 256, 20)),
    "moments": Case(ops.moments, [(128, 256, 20)]),
}
REWRITTEN = {*AT_A_PAPERS_SIZE, "power_spectra"}  # The last only on several devices.


@pytest.mark.parametrize(
    "name", ["convolve/groups", "convolve/depthwise", "wavelet_step", "power_spectra/log"]
)
def test_devices_keep_their_shares_of_a_batch(name):
    run, (shape, *shapes), *_ = CASES[name]
    rng, mesh = np.random.default_rng(0), Mesh(np.array(jax.devices()), ("batch",))
    x, *weights = (rng.standard_normal(each, np.float32) for each in [(8, *shape[1:]), *shapes])
    split = jax.device_put(x, NamedSharding(mesh, PartitionSpec("batch")))
    step = partial(with_gradients, run)
    program = lower("accelerator", step, split, *weights).compile(QUICK)
    assert "all-gather" not in program.as_text()
    expected = lower("plain", step, x, *weights).compile(QUICK)(x, *weights)
    jax.tree.map(partial(assert_close, tolerance=1e-4), program(split, *weights), expected)


@pytest.mark.parametrize("name", AT_A_PAPERS_SIZE)
def test_a_rewrite_for_accelerators_needs_fewer_flops_and_fewer_bytes(name):
    def step(*arrays):
        results, pull_back = jax.vjp(case.run, *arrays)
        return results, pull_back(results)[first:]

    case = AT_A_PAPERS_SIZE[name]
    first = name in ("convolve_as_colour", "filter_normalise_mix")  # These read the data.
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in case.shapes]
    plain, leaner = (lower(form, step, *arrays).cost_analysis() for form in FORMS[:2])
    assert leaner["flops"] < plain["flops"]
    assert leaner["bytes accessed"] < plain["bytes accessed"]
