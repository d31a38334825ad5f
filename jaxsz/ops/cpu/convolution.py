"""Convolutions at a stride of one, joined with what comes before and after them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxsz.ops.cpu.calls import NOTHING, Arrays, call, floats
from jaxsz.ops.cpu.derivatives import with_gradient

_WIDEST_VECTOR = 16


def convolve(
    portable: Callable[..., jax.Array],
    *arrays: jax.Array,
    padding: Sequence[tuple[int, int]] | None = None,
    pool: tuple[int, int] = (1, 1),
    spread: bool = False,
    groups: int = 1,
) -> jax.Array:
    """Cross-correlates along one to three axes.

    Args:
        portable: The same in JAX.
        arrays: The input `[batch, *size, map]` and the kernel `[*tap, map in, map out]`. A scale
            and a shift for each map may follow, and then more maps of the input, which are read
            where they lie. The convolution then sees `relu(scale * x + shift)`.
        padding: Zeros before and after each axis, fewer than its taps. By default the size stays.
        pool: A max pool of 1 or 2 over the last two axes, which rounds an odd size up.
        spread: Whether the output maps are 2 × 2 pixels of an image, less a border of one pixel.
        groups: Of the maps. With several, there is no activation, pool or spreading.
    """
    (*taps, maps, _), affine, parts = arrays[1].shape, arrays[2:4], (arrays[0], *arrays[4:])
    if (
        sum(part.shape[-1] for part in parts) != groups * maps
        or arrays[1].shape[-1] % groups
        or {part.shape[:-1] for part in parts} != {parts[0].shape[: len(taps) + 1]}
        or any(each.shape != (maps,) for each in affine)
    ):
        raise ValueError(f"a convolution's shapes do not fit: {[each.shape for each in arrays]}")
    padding = padding or [((size - 1) // 2, size // 2) for size in taps]
    layer = _Layer((*[(0, 0)] * (3 - len(taps)), *padding), bool(affine), pool, spread, groups)
    return with_gradient(portable, layer.forward, layer.backward)(*arrays)


@dataclass(frozen=True)
class _Layer:
    padding: tuple[tuple[int, int], ...]
    activated: bool
    pool: tuple[int, int]
    spread: bool
    groups: int

    def forward(self, keep: bool, *arrays: jax.Array) -> Arrays:
        weights, parts, settings = self._arrange(arrays)
        depth, height, width = (settings[name] for name in ("depth", "height", "width"))
        features = arrays[1].shape[-1]
        if self.spread:
            height, width, features = 2 * height - 2, 2 * width - 2, features // 4
        size = depth, -(-height // self.pool[0]), -(-width // self.pool[1])
        result = floats(parts[0].shape[0], *size, features)
        row = features + -features % _WIDEST_VECTOR if keep and self.pool != (1, 1) else 0
        places = jax.ShapeDtypeStruct((*result.shape[:-1], row), jnp.int8)
        y, kept = call("convolve", [*weights, *parts], [result, places], **settings)
        return y.reshape(y.shape[0], *y.shape[6 - arrays[0].ndim :]), kept

    def backward(
        self, wanted: list[bool], g: jax.Array, _: jax.Array, places: jax.Array, *arrays: jax.Array
    ) -> list[jax.Array]:
        """XLA drops a call whose results are not wanted."""
        weights, parts, settings = self._arrange(arrays)
        *taps, maps, features = weights[0].shape
        inputs = [*weights, _as_volumes(g), places, *parts]
        (to_kernel,) = call("convolve_to_kernel", inputs, [floats(*weights[0].shape)], **settings)
        outputs = [floats(*each.shape) for each in (*weights[1:], *parts)]
        settings |= _method(
            (*taps, features // self.groups, maps * self.groups), parts[0].shape[:-1]
        )
        to_scale, to_shift, to_x, *more = call("convolve_to_input", inputs, outputs, **settings)
        gradients = [to_x, to_kernel, *((to_scale, to_shift) if self.activated else ()), *more]
        return [each.reshape(x.shape) for each, x in zip(gradients, arrays, strict=True)]

    def _arrange(self, arrays: Arrays) -> tuple[list[Any], Arrays, dict[str, int]]:
        """The kernel, scale and shift, the parts, and the settings, all for three axes."""
        x, kernel, *rest = arrays
        kernel = jnp.expand_dims(kernel, range(5 - kernel.ndim))
        scale, shift, *more = rest if self.activated else (NOTHING, NOTHING)
        parts = [_as_volumes(part) for part in (x, *more)]
        batch, *size, _ = parts[0].shape
        size = [
            length + sum(zeros) - taps + 1
            for length, zeros, taps in zip(size, self.padding, kernel.shape, strict=False)
        ]
        names = "front", "top", "left", "depth", "height", "width", "down", "across", "spread"
        values = *(zeros[0] for zeros in self.padding), *size, *self.pool, self.spread
        settings = dict(zip(names, values, strict=True)) | _method(kernel.shape, (batch, *size))
        return [kernel, scale, shift], parts, settings | {"groups": self.groups}


def _method(kernel: Sequence[int], pixels: Sequence[int]) -> dict[str, int]:
    """Whether to filter as in `kernels/minimal.h`, and the operations that then remain.

    With few terms in a product, or much of a line's last tile unused, its transforms cost more.
    """
    (depth, height, taps, maps, features), (*lines, width) = kernel, pixels
    terms, direct, by_tiles = depth * height * maps, taps * width, 6 * -(-width // 4)
    known = isinstance(width, int) and isinstance(terms, int)  # Not so in an export.
    minimal = known and taps == 3 and terms >= 24 and by_tiles < 0.8 * direct
    products = math.prod(lines) * (by_tiles if minimal else direct) * terms * features
    return {"minimal": minimal, "flops": 2 * products}


def _as_volumes(x: Any) -> jax.Array:
    return jnp.expand_dims(x, range(1, 6 - x.ndim))
