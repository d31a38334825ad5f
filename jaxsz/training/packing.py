"""Small arrays side by side in one vector, so that the optimiser updates them all in one pass.

Otherwise XLA compiles and launches three kernels for each, and DenseNet has nearly 400.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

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

    def unpack(self) -> Tree:
        """The tree again, with any leading axis that the vector has gained."""
        large, leaves, end = iter(self.large), [], 0
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(large))
            else:
                part = self.small[..., end : (end := end + math.prod(shape))]
                leaves.append(part.reshape(*part.shape[:-1], *shape))
        return self.structure.unflatten(leaves)

    def refilled(self, tree: Tree) -> "Packed":
        """The inverse of `unpack`, for NumPy arrays."""
        pairs = list(zip(jax.tree.leaves(tree), self.shapes, strict=True))
        lead = self.small.shape[:-1]
        small = [x.reshape(*lead, -1) for x, shape in pairs if shape is not None]
        large = [x for x, shape in pairs if shape is None]
        return dataclasses.replace(
            self, small=np.concatenate(small or [self.small], -1), large=large
        )


def packed(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """As `optax.flatten`, but large arrays stay where they are, and the state can be unpacked."""

    def update(gradients: Tree, state: Tree, params: Tree = None) -> tuple[Tree, Tree]:
        updates, state = inner.update(Packed.of(gradients), state, Packed.of(params))
        return updates.unpack(), state  # type: ignore[union-attr]

    return optax.GradientTransformation(lambda params: inner.init(Packed.of(params)), update)


def unpacked(tree: Tree) -> Tree:
    """`tree` with an array for each parameter, as a checkpoint holds it."""
    return jax.tree.map(lambda x: x.unpack() if _is_packed(x) else x, tree, is_leaf=_is_packed)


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
