"""What the default rule of `adasps` and `adasls` reads of a batch, as running means."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.objective import Direction, Objective
from optax_polyak._base.scalars import positive_or, quotient, safe_sqrt
from optax_polyak._base.trees import Tree, dot, is_sharded, widen

_RISE = 10  # One corrupt batch shortens the later steps by at most this factor.
_SAMPLE = 1024  # The agreement is measured on about this many entries of each leaf.


def _agreement(g: Tree, d: Tree, dtype: Any) -> jax.Array:
    """The cosine of sign(g) and sign(d), without the entries that d freezes."""

    def signs(x: jax.Array, other: jax.Array) -> jax.Array:
        is_whole = x.size <= _SAMPLE or is_sharded((x, other))
        return jnp.sign(x if is_whole else x[: 2 + _SAMPLE * len(x) // x.size])

    g, d = jax.tree.map(signs, widen(g), d), jax.tree.map(signs, widen(d), g)
    g = jax.tree.map(lambda g, d: jnp.where(d == 0, 0, g), g, d)
    lengths = jnp.sqrt(dot(g, g, dtype) * dot(d, d, dtype))
    return jnp.where(lengths > 0, dot(g, d, dtype) / positive_or(lengths, 1), 1)


class BatchMeans(NamedTuple):
    """Squares are held as their roots, which stay in range whatever the loss's units."""

    D: jax.Array  # the batch's ratio times G
    root_slope: jax.Array  # √G, where G is ‖g‖², or |⟨g, d⟩| along a direction
    norm: jax.Array  # ‖d‖
    agreement: jax.Array  # the cosine of sign(g) and sign(d)

    @classmethod
    def of(cls, f: Objective, d: Direction, ratio: jax.Array) -> "BatchMeans":
        """The means of this batch alone."""
        dtype, slope = f.batch.dtype, positive_or(d.slope, 1)
        D, root_slope = ratio * slope * f.size, jnp.sqrt(slope) * jnp.sqrt(f.size)
        if d.d is f.grad:
            return cls(D, root_slope, root_slope, jnp.ones([], dtype))
        # A penalty changes G, and so the length of d by the same factor.
        stretch = quotient(dot(d.d, d.d, dtype, f.size), abs(d.signed_slope))
        norm = root_slope * jnp.sqrt(positive_or(stretch, 1))
        return cls(D, root_slope, norm, d.sign * _agreement(f.grad, d.d, dtype))

    def towards(self, new: "BatchMeans", weight: jax.Array) -> "BatchMeans":
        kept, added = safe_sqrt(1 - weight), jnp.sqrt(weight)
        return BatchMeans(
            (1 - weight) * self.D + weight * new.D,
            jnp.hypot(kept * self.root_slope, added * new.root_slope),
            jnp.hypot(kept * self.norm, added * new.norm),
            self.agreement + weight * (new.agreement - self.agreement),
        )

    def limited(self, old: "BatchMeans") -> "BatchMeans":
        """These means, with a root at most `_RISE` times the old one, unless that is 0."""
        D, root_slope, norm = (positive_or(mean, jnp.inf) for mean in old[:3])
        return self._replace(
            D=jnp.minimum(self.D, _RISE**2 * D),
            root_slope=jnp.minimum(self.root_slope, _RISE * root_slope),
            norm=jnp.minimum(self.norm, _RISE * norm),
        )

    @property
    def ratio(self) -> jax.Array:
        """D̄/Ḡ, the ratio of a typical batch. It is 0 before the first."""
        return self.D / positive_or(self.root_slope, 1) / positive_or(self.root_slope, 1)
