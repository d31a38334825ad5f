"""Every fast form against its plain definition. The sizes leave every kind of remainder."""

import importlib.metadata
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsz import ops
from jaxsz.features.fourier import taper
from jaxsz.ops.cpu.library import TARGET
from tests.models.plain import assert_close

# The other tests turn these down, to compile faster.
USERS_FLAGS = (
    {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}
    if importlib.metadata.version("jaxlib").startswith("0.10.")
    else {}
)
QUICK = {"xla_backend_optimization_level": 0}
FORMS = ("plain", "accelerator", "no compiler", "kernels")


class Case(NamedTuple):
    """`run(signal, *weights)`, with the shapes of those arrays.

    Attributes:
        ties: Whether it takes maxima. Among equal values, any may get the signal's gradient.
        kernel: Whether C++ must run.
    """

    run: Callable
    shapes: list
    ties: bool = False
    kernel: bool = False
    tolerance: float = 2e-5


def convolution(shape, kernel, padding="SAME", stride=1, in_cpp=True):
    run = partial(ops.convolve, padding=padding, stride=stride)
    return Case(run, [shape, kernel], kernel=in_cpp)


def pooled(shape, features, window):
    run = partial(ops.convolve_and_pool, activation=jax.nn.leaky_relu, window=window)
    kernel = (*(3,) * (len(shape) - 2), shape[-1], features)
    return Case(run, [shape, kernel, (features,)], ties=True, kernel=True)


def activated(taps):
    def run(x, *weights):
        return ops.activate_and_convolve(jnp.split(x, [21, 24], -1), *weights)

    return Case(run, [(2, 21, 19, 40), (40,), (40,), (taps, taps, 40, 12)], kernel=True)


def normalised(run, shape):
    return Case(run, [shape, shape[-1:], shape[-1:]], ties=run is not ops.mean_over_time)


def gated(shape, **options):
    def run(x, scale, shift, gate):
        return ops.gate_and_pool(x, scale, shift, jax.nn.sigmoid(gate), **options)

    return Case(run, [shape, shape[-1:], shape[-1:], shape[::2]], ties=True)


def filtered(shape, filters, taps, term, train=True):
    def run(eeg, temporal, spatial, gain):
        seen = []

        def normalise(moments):
            moments = moments or (jnp.ones(filters), jnp.arange(1.0, filters + 1))
            seen.extend(moments)
            scale = jax.lax.rsqrt(moments[1] + 1e-3)
            return scale, -scale * moments[0]

        # A filter that rejects DC is the hard case: its output is small beside an offset.
        temporal = temporal.at[0].add(-temporal[0].mean())
        added = {"sum": ops.Term(gain), "signal": ops.Term(gain, jnp.roll(eeg, 1, 1))}.get(term)
        x, offset = ops.filter_normalise_mix(eeg, temporal, added, normalise, spatial, train=train)
        return x + offset, seen[0], jnp.log(seen[1])

    shapes = [shape, (filters, taps), (filters, 2, shape[2]), shape[1:2]]
    return Case(run, shapes, kernel=True, tolerance=2e-4)


def spectra(frame, hop, channels, bins, floor=None):
    def run(eeg):
        return ops.power_spectra(eeg, taper("hamming", frame), hop, bins, floor)

    return Case(run, [(3, 200, channels)], kernel=True)


def bands(channels, ranges):
    def run(x):
        settings = {"segments": 3, "bands": [0, 2, 7, 19], "neighbours": 2, "floors": (1e-2, 1e-3)}
        return ops.bands_and_peaks(x.mT**2, ranges=ranges, **settings)

    return Case(run, [(2, 6, 19, channels)], ties=True, kernel=True)


def moved(shape, source, destination, kernel=True):
    return Case(lambda x: ops.moveaxis(x, source, destination), [shape], kernel=kernel)


def as_colour(images, kernel):
    return ops.convolve_as_colour(images, kernel, np.float32([1, 2, 3]), np.float32([4, 3, 2]), 2)


TAPS = np.random.default_rng(0).normal(size=(3, 21))
CASES = {
    "convolve/long": convolution((3, 1500, 5), (4, 5, 7)),
    "convolve/wide": convolution((2, 40, 128), (7, 128, 33), "VALID"),
    "convolve/shorter-than-its-taps": convolution((2, 3, 2), (9, 2, 1)),
    "convolve/minimal": convolution((3, 41, 30), (3, 30, 24), "VALID"),
    "convolve/images": convolution((1, 45, 50, 17), (3, 3, 17, 50)),
    "convolve/pointwise": convolution((37, 2, 3, 9), (1, 1, 9, 128)),
    "convolve/volumes": convolution((2, 7, 13, 15, 3), (3, 3, 3, 3, 20)),
    "convolve/groups": convolution((2, 18, 6), (7, 3, 16)),
    "convolve/depthwise": convolution((3, 70, 17), (37, 1, 17)),
    "convolve/strided": convolution((3, 38, 2), (9, 2, 3), "VALID", 4),
    "convolve/stride-of-its-length": convolution((2, 19, 3), (4, 3, 5), "VALID", 4, False),
    "convolve/halving": convolution((2, 19, 3), (2, 1, 3), "VALID", 2, False),
    "convolve/depthwise-strided": convolution((2, 19, 3), (4, 1, 3), "VALID", 4, False),
    "activate_and_convolve/1": activated(1),
    "activate_and_convolve/3": activated(3),
    "convolve_and_pool/one-map": pooled((2, 47, 33, 1), 19, (2, 2)),
    "convolve_and_pool/volumes": pooled((2, 3, 9, 7, 16), 32, (2, 2)),
    "convolve_and_pool/rows": pooled((5, 3, 7, 4), 3, (1, 2)),
    "convolve_and_pool/columns": pooled((5, 7, 3, 4), 8, (2, 1)),
    "unpool_and_convolve/one-map": Case(
        ops.unpool_and_convolve, [(2, 3, 5, 9), (3, 3, 9, 1)], kernel=True
    ),
    "unpool_and_convolve/wide": Case(
        ops.unpool_and_convolve, [(2, 3, 5, 40), (3, 3, 40, 8)], kernel=True
    ),
    "convolve_as_colour": Case(as_colour, [(2, 17, 22), (7, 7, 3, 16)], kernel=True),
    "filter_normalise_mix/inference": filtered((3, 640, 20), 8, 64, None, train=False),
    "filter_normalise_mix/sum": filtered((5, 100, 3), 3, 37, "sum"),
    "filter_normalise_mix/signal": filtered((2, 9, 2), 9, 12, "signal"),
    "max_pool": Case(partial(ops.max_pool, size=3), [(2, 13, 3)], ties=True),
    "sliding_max": Case(partial(ops.sliding_max, taps=7), [(2, 13, 3)], ties=True),
    "activate_and_pool": normalised(ops.activate_and_pool, (2, 9, 12, 6)),
    "mean_over_time": normalised(ops.mean_over_time, (3, 18, 6)),
    "max_over_time": normalised(ops.max_over_time, (3, 18, 6)),
    "gate_and_pool/4": gated((3, 18, 6), activation=jax.nn.elu, pool=4),
    "gate_and_pool/1": gated((3, 18, 6)),
    "lstm/many": Case(ops.lstm, [(101, 6, 5), (5, 76), (19, 76), (76,)], False, True, 2e-4),
    "lstm/few": Case(ops.lstm, [(3, 4, 16), (16, 128), (32, 128), (128,)], False, True, 2e-4),
    "deep_gru/many": Case(ops.deep_gru, [(131, 5, 57), (3, 3, 20, 19)], False, True, 2e-4),
    "deep_gru/few": Case(ops.deep_gru, [(2, 5, 48), (3, 1, 17, 16)], False, True, 2e-4),
    "power_spectra/log": spectra(64, 16, 23, slice(1, None), 1e-3),
    "power_spectra/odd": spectra(51, 7, 2, slice(None)),
    "power_spectra/some-bins": spectra(90, 45, 8, slice(2, 41)),
    "power_spectra/shortest": spectra(2, 1, 100, slice(1, None)),
    "bands_and_peaks/both": bands(19, [1, 6, 17]),
    "bands_and_peaks/bands": bands(2, []),
    "frame_summary": Case(lambda x: ops.frame_summary(x, 4, 0), [(130, 5, 7, 18)], kernel=True),
    "wavelet_step": Case(ops.wavelet_step, [(2, 32, 3)], tolerance=2e-4),
    "filter_bank": Case(lambda x: ops.filter_bank(x.mT, TAPS), [(2, 30, 3)]),
    "moveaxis/to-the-end": moved((3, 23, 5, 7), 1, -1),
    "moveaxis/from-the-end": moved((2, 32, 16), -1, 0),
    "moveaxis/within": moved((2, 3, 4, 5), 2, 1, kernel=False),
    "moments": Case(ops.moments, [(3, 50, 4)], tolerance=2e-4),
    "matmul": Case(ops.matmul, [(2, 5, 4), (2, 4, 3)]),
    "dense": Case(ops.dense, [(5, 4), (4, 3), (3,)]),
    "adadelta": Case(lambda g, x: ops.adadelta(g, 1 + x**2, 2 + x**2, 0.9), [(2**16, 4)] * 2),
    **{
        name: Case(lambda x, name=name: getattr(ops, name)(5 * x), [(64, 3)], tolerance=1e-6)
        for name in ("elu", "sigmoid", "softplus", "arcsinh")
    },
}


@pytest.fixture(scope="module")
def real_eeg(real_data):
    path = min((real_data / "chbmit-excerpts").rglob("*_a.edf"))
    return mne.io.read_raw_edf(path, verbose="error").get_data(units="uV")


def signals(shape, request):
    """In units of 50 µV, with the channels last."""
    channels = np.arange(shape[-1])
    noise = np.random.default_rng(1).normal(size=shape)
    yield "noise", noise
    yield "an offset of 20 mV", noise + 400 + 10 * channels / len(channels)
    yield "a flat channel", np.where(channels == len(channels) // 2, 2, noise)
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


def with_gradients(run, *arrays):
    results, pull_back = jax.vjp(run, *arrays)
    rng = np.random.default_rng(2)
    weights = jax.tree.map(lambda x: rng.standard_normal(x.shape, np.float32), results)
    to_signal, *to_weights = pull_back(weights)
    return {"result": results, "to signal": to_signal, "to weights": to_weights}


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
    one_form_only = {"Term", "average_pool", "keep_mask"}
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
