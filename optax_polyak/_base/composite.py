"""A penalty or a constraint h, which a step knows only by its proximal operator."""

import dataclasses
from typing import Any, Protocol

import jax
import optax

from optax_polyak._base.leaves import Trained
from optax_polyak._base.trees import Tree, add_scale, cast_like, scale, subtract, widen


class Prox(Protocol):
    @property
    def is_separable(self) -> bool:
        """Whether h is a sum over the entries. Otherwise a call ignores `scales`."""

    def __call__(self, z: Tree, x: Tree, step_size: jax.Array, scales: Tree) -> Tree:
        """Where a step from x to z ends. Each entry's step size has its own scale."""


def _alike(tree: Tree, scales: Tree) -> tuple[Tree, Tree]:
    return widen(tree), cast_like(scales, widen(tree))


def scaled(scales: Tree, tree: Tree) -> Tree:
    """P·tree, for the diagonal matrix P of `scales`. None stands for the identity."""
    return tree if scales is None else optax.tree.mul(*_alike(tree, scales))


def unscaled(scales: Tree, tree: Tree) -> Tree:
    return tree if scales is None else optax.tree.div(*_alike(tree, scales))


@dataclasses.dataclass(frozen=True)
class Composite:
    """h in one call of `update`, for the trained leaves."""

    prox: Prox
    trained: Trained
    last_step_size: jax.Array

    def end(self, x: Tree, d: Tree, step_size: Any, scales: Tree) -> Tree:
        """prox(x − step_size·d)."""
        z = cast_like(add_scale(x, -step_size, d), x)
        z, x, scales = map(self.trained.completed, (z, x, scales))
        return self.trained.select(self.prox(z, x, step_size, scales))

    def subgradient(self, x: Tree, d: Tree, scales: Tree) -> Tree:
        """Of h, at the end of a step along −d. It cancels the gradient at a minimum."""
        z = cast_like(add_scale(x, -self.last_step_size, d), x)
        move = subtract(z, self.end(x, d, self.last_step_size, scales))
        return unscaled(scales, scale(1 / self.last_step_size, move))

    def gradient(self, x: Tree, grad: Tree, scales: Tree = None) -> Tree:
        """The proximal gradient of the loss plus h, also called the gradient mapping."""
        return add_scale(grad, 1, self.subgradient(x, scaled(scales, grad), scales))
