"""A penalty or a constraint h, which a step knows only by its proximal operator."""

import dataclasses
from typing import Any, Protocol

import jax

from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.leaves import Trained
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    scale,
    subtract,
)


class Prox(Protocol):
    @property
    def is_separable(self) -> bool:
        """Whether h is a sum over the entries. Otherwise a call ignores `scales`."""

    def __call__(self, z: Tree, x: Tree, step_size: jax.Array, scales: Tree) -> Tree:
        """Where a step from x to z ends. Each entry's step size has its own scale."""


@dataclasses.dataclass(frozen=True)
class Composite:
    """h in one call of `update`, for the trained leaves."""

    prox: Prox
    trained: Trained
    last_step_size: jax.Array

    def end(self, x: Tree, d: Tree, step_size: Any, P: Diagonal) -> Tree:
        """prox(x − step_size·d)."""
        z = cast_like(add_scale(x, -step_size, d), x)
        z, x, scales = map(self.trained.completed, (z, x, P.entries))
        return self.trained.select(self.prox(z, x, step_size, scales))

    def subgradient(self, x: Tree, d: Tree, P: Diagonal) -> Tree:
        """Of h, at the end of a step along −d. It cancels the gradient at a minimum."""
        z = cast_like(add_scale(x, -self.last_step_size, d), x)
        move = subtract(z, self.end(x, d, self.last_step_size, P))
        return P.times(scale(1 / self.last_step_size, move), -1)

    def gradient(self, x: Tree, grad: Tree, P: Diagonal) -> Tree:
        """The proximal gradient of the loss plus h, also called the gradient mapping."""
        return add_scale(grad, 1, self.subgradient(x, P.times(grad), P))
