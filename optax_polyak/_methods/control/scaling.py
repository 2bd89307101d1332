"""The diagonal preconditioner P, for features in unequal units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.scalars import counter, increment, positive_or, quotient
from optax_polyak._base.trees import (
    Tree,
    absolute_sum,
    computed_once,
    joined,
    scale,
    squared,
    widen,
)

# A gradient counts for at most this many times the norm of the peaks, so that one outlier
# cannot stop a coordinate for many epochs.
_OUTLIER = 10.0
_MAX_ENTRY = 1e12  # keeps the squares, and their sum, within float32's range
# Of the peaks at each snapshot, so that they follow shrinking gradients. If they faded
# faster, a coordinate that lags would keep a high peak, and so be slowed further.
_FADING = 0.85


def _squares(tree: Tree) -> Tree:
    return jax.tree.map(squared, widen(tree))


class Scales(NamedTuple):
    """The recent peak of (∇f_i(w)/unit)², for each coordinate.

    A mean would take a rare feature for a small one. And gradients at x would not do: a
    coordinate that diverges would shrink its own step, and so hide that η is too large.
    """

    peaks: Tree
    total: jax.Array  # their sum; 0 until a gradient is seen
    unit: jax.Array  # keeps `total` near 1
    typical_share: jax.Array  # their geometric mean over `total`, at the last snapshot
    num_snapshots: jax.Array

    @classmethod
    def empty(cls, params: Tree, dtype: Any) -> "Scales":
        zeros = optax.tree.zeros_like(_squares(params))
        total, unit, share = (jnp.full([], x, dtype) for x in (0, 1, 1))
        return cls(zeros, total, unit, share, counter())

    def add(self, grad: Tree, grad_norm: jax.Array) -> "Scales":
        limit = jnp.minimum(_OUTLIER * jnp.sqrt(self.total), _MAX_ENTRY)
        factor = positive_or(jnp.minimum(1 / self.unit, quotient(limit, grad_norm)), 0)
        peaks = jax.tree.map(jnp.maximum, self.peaks, _squares(scale(factor, grad)))
        return self._replace(peaks=peaks, total=absolute_sum(peaks, self.total.dtype))

    def at_snapshot(self, full_grad: Tree, grad_norm: jax.Array) -> "Scales":
        """Starts from the first full gradient, and finds the typical peak anew."""
        dtype, total = self.unit.dtype, positive_or(self.total, 1)
        faded = scale(1 / total, self.peaks), self.unit * jnp.sqrt(_FADING * total)
        unit = positive_or(grad_norm, 1)
        first = _squares(scale(1 / unit, full_grad)), unit
        peaks, unit = optax.tree.where(self.total > 0, faded, first)
        parts = [x for (x,) in joined(peaks)]
        logs = sum(jnp.log(positive_or(x, 1)).sum().astype(dtype) for x in parts)
        share = jnp.exp(logs / jnp.maximum(absolute_sum([*map(jnp.sign, parts)], dtype), 1))
        total = jnp.sign(self.total + grad_norm)
        return Scales(peaks, total, unit, share, increment(self.num_snapshots))

    @property
    def least_factor(self) -> jax.Array:
        """A lower bound of the factors, since no peak exceeds the total."""
        return self.typical_share / (1 + self.typical_share)

    def factors(self, band: float, is_off: jax.Array) -> Diagonal:
        """The typical peak over each one, as far as that ratio is beyond `band`.

        Peaks near the typical one differ through sampling, and scaling by them does harm.
        Curvature grows with the square of a feature's units, so the root, which Adam
        uses, would undo only half of a mismatch. A lower bound, which falls at each
        snapshot, covers features that no batch has had yet.
        """
        typical = self.typical_share * positive_or(self.total, 1)

        least = 1 / jnp.maximum(self.num_snapshots, 1).astype(typical.dtype) ** 2
        typical, least, is_off = computed_once(typical, least, jnp.asarray(is_off))

        def factor(peak: jax.Array) -> jax.Array:
            ratio = peak / typical.astype(peak.dtype) + least.astype(peak.dtype)
            return jnp.where(is_off, 1, jnp.clip(ratio, 1 / band, band) / ratio)

        return Diagonal(self.peaks, factor)
