"""How far a run has travelled from its start, in the units of its own updates."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import Tree, cast_like, dot, epsilon, subtract

# The distance is at least one rounding of x, so that steps too short to change x grow. If a
# step has been lost all the same, as under momentum in half precision, it is so many.
_ROUNDINGS = 4


class Travel(NamedTuple):
    """The distance is that of the parameters, since a projection may follow the update.

    A later link may also scale the update down. That is divided out again, or else short
    steps would cover a short distance, which would keep them short.
    """

    origin: Tree  # x at the start. Without `params`, x counts as 0 and this moves.
    distance: jax.Array  # from there
    proposed: jax.Array  # the length of the updates since that distance was measured
    share: jax.Array  # the largest share of an update by which the distance has changed

    @classmethod
    def first(cls, params: Tree, dtype: Any) -> "Travel":
        return cls(optax.tree.zeros_like(params), *(jnp.zeros([], dtype) for _ in range(3)))

    def at(self, params: Tree, starts: jax.Array) -> tuple[jax.Array, "Travel"]:
        """The distance travelled, and the new record. A start makes `params` the origin."""
        x = optax.tree.zeros_like(self.origin) if params is None else params
        origin = optax.tree.where(starts, cast_like(x, self.origin), self.origin)
        moved, dtype = subtract(x, origin), self.distance.dtype
        by_epsilon = collections.defaultdict(list)
        for leaf in jax.tree.leaves(x):
            by_epsilon[epsilon(leaf)].append(leaf)
        squares = [eps**2 * dot(xs, xs, dtype) for eps, xs in by_epsilon.items()]
        least = safe_sqrt(sum(squares, jnp.zeros([], dtype)))
        distance = safe_sqrt(dot(moved, moved, dtype))
        least *= jnp.where((distance == 0) & (self.proposed > 0), _ROUNDINGS, 1)
        change = jnp.where(starts, 0, abs(distance - self.distance))
        share = jnp.clip(change / positive_or(self.proposed, jnp.inf), self.share, 1)
        new = Travel(origin, distance, jnp.zeros_like(share), share)
        return safe_sqrt(distance**2 + least**2) / positive_or(share, 1), new

    def after(self, update: Tree, params: Tree) -> "Travel":
        length = safe_sqrt(dot(update, update, self.distance.dtype))
        origin = subtract(self.origin, update) if params is None else self.origin
        return self._replace(origin=origin, proposed=self.proposed + length)
