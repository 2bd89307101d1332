"""The diagonal preconditioner of `auto_svrg`, for features in unequal units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._numerics import (
    Tree,
    add_scale,
    counter,
    dot,
    increment,
    is_positive,
    positive_or,
    scale,
    widen,
)

# Mean squares inside this band around the typical one are left alone: there they differ
# through sampling and sparsity, not units, and scaling by them does harm.
_BAND = (math.exp(-2), math.exp(2))
_OUTLIER = 10.0  # a gradient counts for at most this many times the usual norm


def _squares(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.real(x * x.conj()), widen(tree))


class Scales(NamedTuple):
    """The mean of (∇f_i(w)/unit)² over the run, for each coordinate.

    Gradients at x would not do: a coordinate that blows up would shrink its own scale,
    and so hide from the step size that it is too long.
    """

    mean_square: Tree
    total: jax.Array  # its sum; 0 until a gradient is seen
    unit: jax.Array  # keeps the geometric mean of `mean_square` near 1
    num_snapshots: jax.Array

    @classmethod
    def empty(cls, params: Tree, dtype: Any) -> "Scales":
        zeros = optax.tree.zeros_like(_squares(params))
        return cls(zeros, jnp.zeros([], dtype), jnp.ones([], dtype), counter())

    def add(self, grad: Tree, grad_norm: jax.Array, weight: jax.Array) -> "Scales":
        """Averages in a batch's gradient, and moves `unit` so that `total` stays."""
        weight = jnp.where(is_positive(grad_norm) & (self.total > 0), weight, 0)
        grad_norm, root = positive_or(grad_norm, 1), jnp.sqrt(positive_or(self.total, 1))
        size = jnp.minimum(grad_norm / self.unit / root, _OUTLIER)
        growth = 1 - weight + weight * size**2
        factor = jnp.sqrt(weight / growth) * size * root / grad_norm
        return self._replace(
            mean_square=add_scale(
                _squares(scale(factor, grad)), (1 - weight) / growth, self.mean_square
            ),
            unit=self.unit * jnp.sqrt(growth),
        )

    def at_snapshot(self, full_grad: Tree, grad_norm: jax.Array) -> "Scales":
        """Starts from the first full gradient, and moves the geometric mean back to 1."""
        dtype = self.unit.dtype
        unit = positive_or(grad_norm, 1)
        first = _squares(scale(1 / unit, full_grad)), (grad_norm > 0).astype(dtype), unit
        mean_square, total, unit = optax.tree.where(self.total > 0, self[:3], first)
        seen = jax.tree.map(jnp.sign, mean_square)
        logs = jax.tree.map(lambda x: jnp.log(positive_or(x, 1)), mean_square)
        centre = jnp.exp(dot(logs, seen, dtype) / jnp.maximum(dot(seen, seen, dtype), 1))
        return Scales(
            scale(1 / centre, mean_square),
            total / centre,
            unit * jnp.sqrt(centre),
            increment(self.num_snapshots),
        )

    def apply(self, tree: Tree) -> Tree:
        """Divides by the mean square, as far as that lies outside the band.

        Curvature grows with the square of a feature's units, so the root, which Adam
        uses, would undo only half of a mismatch. A floor that fades with the snapshots
        covers the features that the batches have not shown yet.
        """

        def factor(mean_square: jax.Array, x: jax.Array) -> jax.Array:
            count = jnp.maximum(self.num_snapshots, 1).astype(mean_square.dtype)
            mean_square = mean_square + 1 / count**2
            return (jnp.clip(mean_square, *_BAND) / mean_square).astype(x.dtype)

        tree = widen(tree)
        return optax.tree.mul(jax.tree.map(factor, self.mean_square, tree), tree)
