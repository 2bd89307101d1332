"""A penalty or a constraint h, which a step knows only by its proximal operator."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from optax_polyak._base.leaves import Trained, redirected
from optax_polyak._base.trees import Diagonal, Tree, add_scale, cast_like, scale, subtract


class Prox(Protocol):
    @property
    def is_separable(self) -> bool:
        """Whether h is a sum over the entries. Otherwise a call ignores `scales`."""

    def value(self, x: Tree) -> jax.Array:
        """The L2 terms of h, at x."""

    def __call__(self, z: Tree, x: Tree, step_size: jax.Array, scales: Tree) -> Tree:
        """Where a step from x to z ends. Each entry's step size has its own scale."""


@dataclasses.dataclass(frozen=True)
class Composite:
    """h in one call of `update`, for the trained leaves."""

    prox: Prox
    trained: Trained
    last_step_size: jax.Array
    frozen: Tree  # True for the entries that a link has frozen, or None with no link

    def held(self, new: Tree, old: Tree) -> Tree:
        """`new`, with the frozen entries of `old` unless that could break a constraint."""
        if self.frozen is None or not self.prox.is_separable:
            return new
        return jax.tree.map(jnp.where, self.frozen, cast_like(old, new), new)

    def end(self, x: Tree, d: Tree, step_size: Any, P: Diagonal) -> Tree:
        """prox(x − step_size·d)."""
        z = cast_like(add_scale(x, -step_size, d), x)
        z, whole, scales = map(self.trained.completed, (z, x, scale(P.factor, P.reduced)))
        return self.held(self.trained.select(self.prox(z, whole, step_size, scales)), x)

    def redirected(self, move: Tree, step_size: Any, P: Diagonal, when: Any) -> Tree:
        """The update that leads to prox(x + move)."""
        x, scales = self.trained.whole, self.trained.completed(scale(P.factor, P.reduced))
        whole = self.trained.as_updates(move)
        new = redirected(self.prox, x, whole, x, step_size, scales, when=when)
        return self.held(self.trained.select(new), move)

    def subgradient(self, x: Tree, d: Tree, P: Diagonal) -> Tree:
        """That of h at the end of a step along −d. At a minimum it cancels the gradient."""
        z = cast_like(add_scale(x, -self.last_step_size, d), x)
        move = subtract(z, self.end(x, d, self.last_step_size, P))
        return P.times(scale(1 / self.last_step_size, move), -1)

    def gradient(self, x: Tree, grad: Tree, P: Diagonal) -> Tree:
        """The proximal gradient of the loss plus h, also called the gradient mapping."""
        return add_scale(grad, 1, self.subgradient(x, P.times(grad), P))
