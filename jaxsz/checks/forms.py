"""Each fast form against its plain definition, in results and gradients, on this host's devices."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsz import ops
from jaxsz.checks.cases import Case, Shape


@dataclass(frozen=True)
class Comparison:
    """`error` is the largest of any array, as a share of its size. None means one form only."""

    name: str
    error: float | None
    tolerance: float
    where: str = ""

    @property
    def agrees(self) -> bool:
        return self.error is None or self.error <= self.tolerance


def hard_signals(shape: Shape) -> dict[str, np.ndarray]:
    """In units of 50 µV, with the channels last."""
    channels = np.arange(shape[-1])
    noise = np.random.default_rng(1).normal(size=shape)
    return {
        "noise": noise,
        "an offset of 20 mV": noise + 400 + 10 * channels / len(channels),
        "a flat channel": np.where(channels == len(channels) // 2, 2, noise),
    }


def with_gradients(run: Callable[..., Any], *arrays: jax.Array) -> dict[str, Any]:
    results, pull_back = jax.vjp(run, *arrays)
    rng = np.random.default_rng(2)
    weights = jax.tree.map(lambda x: rng.standard_normal(x.shape, np.float32), results)
    to_signal, *to_weights = pull_back(weights)
    return {"result": results, "to signal": to_signal, "to weights": to_weights}


def compare(name: str, case: Case) -> Comparison:
    """Several devices each get a share of the signal, as they do of a batch."""
    devices, rng = jax.local_devices(), np.random.default_rng(0)
    shape, *shapes = case.shapes
    weights = [rng.standard_normal(each, np.float32) / 4 for each in shapes]
    placing = NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec())
    with contextlib.suppress(TypeError, ValueError):  # Other arrays may fix the batch's size.
        larger = (len(devices) * shape[0], *shape[1:])
        jax.eval_shape(case.run, jax.ShapeDtypeStruct(larger, np.float32), *weights)
        shape, placing = larger, NamedSharding(placing.mesh, PartitionSpec("batch"))
    signals = {k: jax.device_put(x.astype("f4"), placing) for k, x in hard_signals(shape).items()}

    def lower(*, plain: bool) -> Any:
        # By default an accelerator's products round to so few bits that no fault would show.
        with _plain_only(plain), jax.default_matmul_precision("highest"):
            return jax.jit(partial(with_gradients, case.run)).lower(signals["noise"], *weights)

    plain, fast = lower(plain=True), lower(plain=False)
    if plain.as_text() == fast.as_text():
        return Comparison(name, None, case.tolerance)
    plain = plain.compile(ops.compiler_options(runs_once=True))
    fast = fast.compile(ops.compiler_options())
    errors: dict[str, float] = {}
    usual: dict[Any, float] = {}
    for kind, signal in signals.items():
        expected = jax.tree.leaves_with_path(jax.device_get(plain(signal, *weights)))
        found = jax.tree.leaves(jax.device_get(fast(signal, *weights)))
        for (path, theirs), ours in zip(expected, found, strict=True):
            # An offset can saturate an array to zeros, so its size on noise is the least to count.
            size = max(usual.setdefault(path, np.abs(theirs).max()), np.abs(theirs).max(), 1e-30)
            if not (case.ties and path[0].key == "to signal" and kind != "noise"):
                error = np.nan_to_num(np.abs(ours - theirs).max() / size, nan=np.inf)
                errors[f"{jax.tree_util.keystr(path)} on {kind}"] = float(error)
    worst = max(errors, key=errors.__getitem__)
    return Comparison(name, errors[worst], case.tolerance, worst)


@contextlib.contextmanager
def _plain_only(plain: bool) -> Iterator[None]:
    before, os.environ["JAXSZ_PLAIN"] = os.environ.get("JAXSZ_PLAIN", "0"), str(int(plain))
    try:
        yield
    finally:
        os.environ["JAXSZ_PLAIN"] = before
