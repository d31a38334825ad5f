"""Small calls of every operation that has a fast form. The sizes leave every kind of remainder."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.features.fourier import taper
from jaxsz.ops.arrays import Moments

Shape = tuple[int, ...]


class Case(NamedTuple):
    """`run(signal, *weights)`, with the shapes of those arrays.

    Attributes:
        ties: Whether it takes maxima. Among equal values, any may get the signal's gradient.
        kernel: Whether one CPU runs it in C++.
    """

    run: Callable[..., Any]
    shapes: list[Shape]
    ties: bool = False
    kernel: bool = False
    tolerance: float = 2e-5


def convolution(
    shape: Shape, kernel: Shape, padding: str = "SAME", stride: int = 1, in_cpp: bool = True
) -> Case:
    run = partial(ops.convolve, padding=padding, stride=stride)
    return Case(run, [shape, kernel], kernel=in_cpp)


def pooled(shape: Shape, features: int, window: tuple[int, int]) -> Case:
    run = partial(ops.convolve_and_pool, activation=jax.nn.leaky_relu, window=window)
    kernel = (*(3,) * (len(shape) - 2), shape[-1], features)
    return Case(run, [shape, kernel, (features,)], ties=True, kernel=True)


def activated(taps: int) -> Case:
    def run(x: jax.Array, *weights: jax.Array) -> jax.Array:
        return ops.activate_and_convolve(jnp.split(x, [21, 24], -1), *weights)

    return Case(run, [(2, 21, 19, 40), (40,), (40,), (taps, taps, 40, 12)], kernel=True)


def normalised(run: Callable[..., jax.Array], shape: Shape) -> Case:
    return Case(run, [shape, shape[-1:], shape[-1:]], ties=run is not ops.mean_over_time)


def gated(shape: Shape, **options: Any) -> Case:
    def run(x: jax.Array, scale: jax.Array, shift: jax.Array, gate: jax.Array) -> jax.Array:
        return ops.gate_and_pool(x, scale, shift, jax.nn.sigmoid(gate), **options)

    return Case(run, [shape, shape[-1:], shape[-1:], shape[::2]], True, ops.elu in options.values())


def filtered(shape: Shape, filters: int, taps: int, term: str, train: bool = True) -> Case:
    def run(eeg: jax.Array, temporal: jax.Array, spatial: jax.Array, gain: jax.Array) -> Any:
        seen: list[jax.Array] = []

        def normalise(moments: Moments | None) -> Moments:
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


def spectra(frame: int, hop: int, channels: int, bins: slice, floor: float | None = None) -> Case:
    def run(eeg: jax.Array) -> jax.Array:
        return ops.power_spectra(eeg, taper("hamming", frame), hop, bins, floor)

    return Case(run, [(3, 200, channels)], kernel=True)


def bands(channels: int, ranges: list[int]) -> Case:
    def run(x: jax.Array) -> jax.Array:
        return ops.bands_and_peaks(
            x.mT**2,
            segments=3,
            bands=[0, 2, 7, 19],
            ranges=ranges,
            neighbours=2,
            floors=(1e-2, 1e-3),
        )

    return Case(run, [(2, 6, 19, channels)], ties=True, kernel=True)


def moved(shape: Shape, source: int, destination: int, kernel: bool = True) -> Case:
    return Case(lambda x: ops.moveaxis(x, source, destination), [shape], kernel=kernel)


def as_colour(images: jax.Array, kernel: jax.Array) -> jax.Array:
    return ops.convolve_as_colour(
        images, kernel, np.array([1, 2, 3], "f4"), np.array([4, 3, 2], "f4"), 2
    )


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
    "convolve/groups-minimal": convolution((3, 41, 75), (3, 25, 81)),
    "convolve/groups-strided": convolution((2, 19, 6), (5, 3, 4), "SAME", 2),
    "convolve/depthwise": convolution((3, 70, 17), (37, 1, 17)),
    "convolve/strided": convolution((3, 38, 2), (9, 2, 3), "VALID", 4),
    "convolve/strided-same": convolution((3, 37, 2), (8, 2, 3), "SAME", 2),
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
    "filter_normalise_mix/inference": filtered((3, 640, 20), 8, 64, "none", train=False),
    "filter_normalise_mix/sum": filtered((5, 100, 3), 3, 37, "sum"),
    "filter_normalise_mix/signal": filtered((2, 9, 2), 9, 12, "signal"),
    "average_pool": Case(partial(ops.average_pool, size=3, axis=2), [(2, 4, 13, 3)]),
    "max_pool": Case(partial(ops.max_pool, size=3), [(2, 13, 3)], ties=True),
    "sliding_max": Case(partial(ops.sliding_max, taps=7), [(2, 13, 3)], ties=True),
    "activate_and_pool": normalised(ops.activate_and_pool, (2, 9, 12, 6)),
    "activate_and_average": Case(
        partial(ops.activate_and_average, size=4), [(3, 18, 19), (19,), (19,)], kernel=True
    ),
    "mean_over_time": normalised(ops.mean_over_time, (3, 18, 6)),
    "max_over_time": normalised(ops.max_over_time, (3, 18, 6)),
    "gate_and_pool/4": gated((3, 18, 19), activation=ops.elu, pool=4),
    "gate_and_pool/elu-alone": gated((3, 5, 6), activation=ops.elu),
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
    "append": Case(ops.append, [(19,), (3,)], kernel=True),
    "cut": Case(partial(ops.cut, shapes=[(2, 9), (), (3,)]), [(22,)], kernel=True),
    "join": Case(lambda *parts: ops.join(parts), [(2, 5, 3), (2, 5, 4)]),
    "moments": Case(ops.moments, [(3, 50, 4)], tolerance=2e-4),
    "matmul": Case(ops.matmul, [(2, 5, 4), (2, 4, 3)]),
    "dense": Case(ops.dense, [(5, 4), (4, 3), (3,)]),
    "adadelta": Case(lambda g, x: ops.adadelta(g, 1 + x**2, 2 + x**2, 0.9), [(2**16, 4)] * 2),
    **{
        name: Case(lambda x, name=name: getattr(ops, name)(5 * x), [(64, 3)], tolerance=1e-6)
        for name in ("elu", "sigmoid", "softplus", "arcsinh")
    },
}
