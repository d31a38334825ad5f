"""Small arrays side by side in one vector, so that the optimiser updates them all in one pass.

Otherwise XLA compiles and launches three kernels for each, and DenseNet has nearly 400.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsz import ops
from jaxsz.parallel.mesh import Tree

_LARGE = 2**18  # From here on, a copy into the vector costs more than kernels of its own.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A tree of arrays. `shapes` has None in the place of each of `large`."""

    small: Any
    large: list[Any]
    shapes: tuple[tuple[int, ...] | None, ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(x.shape if x.size < _LARGE else None for x in leaves)
        small = [x.ravel() for x in leaves if x.size < _LARGE]
        large = [x for x in leaves if x.size >= _LARGE]
        return cls(jnp.concatenate(small or [jnp.zeros(0)]), large, shapes, structure)

    def unpack(self, cut: Callable[..., Sequence[Any]] = ops.cut) -> Tree:
        shapes = [shape for shape in self.shapes if shape is not None]
        small, large = iter(cut(self.small, shapes) if shapes else ()), iter(self.large)
        return self.structure.unflatten(next(large if s is None else small) for s in self.shapes)

    def refilled(self, tree: Tree) -> "Packed":
        """The same layout with the NumPy arrays `[trial, ...]` of `tree`."""
        pairs = list(zip(jax.tree.leaves(tree), self.shapes, strict=True))
        small = [x.reshape(len(x), -1) for x, shape in pairs if shape is not None]
        large = [x for x, shape in pairs if shape is None]
        return dataclasses.replace(
            self, small=np.concatenate(small or [self.small], -1), large=large
        )


def unpacked(tree: Tree) -> Tree:
    """NumPy arrays `[trial, ...]` with one for each parameter, as a checkpoint holds them."""

    def cut(vectors: np.ndarray, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
        pieces = np.split(vectors, np.cumsum(list(map(math.prod, shapes)))[:-1], axis=1)
        return [x.reshape(len(x), *shape) for x, shape in zip(pieces, shapes, strict=True)]

    return jax.tree.map(lambda x: x.unpack(cut) if _is_packed(x) else x, tree, is_leaf=_is_packed)


def repacked(like: Tree, tree: Tree) -> Tree:
    """The inverse of `unpacked(like)`."""
    return jax.tree.map(
        lambda old, new: old.refilled(new) if _is_packed(old) else new,
        like,
        tree,
        is_leaf=_is_packed,
    )


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)
