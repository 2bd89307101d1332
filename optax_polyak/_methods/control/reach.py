"""Whether anything alters the steps after the optimizer, as a projection does.

A step with a scale for each coordinate settles on a wrong point if it is then projected. An
optimizer is not told what follows it in a chain or in the caller's loop, so this measures
it: a projection brings the parameters nearer to the snapshot than the step alone would.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.batch import Batch
from optax_polyak._base.scalars import safe_sqrt
from optax_polyak._base.trees import Tree, dot, joined, norm

_SUM_ERROR = 1e-3  # a bound on the relative rounding error of a long sum


def distance_from(point: Tree, dtype: Any, *terms: Tree) -> jax.Array:
    """To the sum of the terms."""
    move = [sum(rest) - w for w, *rest in joined(point, *terms)]
    return safe_sqrt(dot(move, move, dtype))


class Reach(NamedTuple):
    distance: jax.Array  # from the snapshot to the end of the last step; 0 if unknown
    snapshot_norm: jax.Array
    was_altered: jax.Array  # as measured, or as the optimizer's own parts say

    @classmethod
    def first(cls, dtype: Any) -> "Reach":
        return cls(jnp.zeros([], dtype), jnp.zeros([], dtype), jnp.array(False))

    def at_snapshot(self, batch: Batch) -> "Reach":
        size = norm(batch.params, batch.dtype)
        return Reach(self.distance, size, self.was_altered | (not batch.may_scale))

    def after(self, params: Tree, step: Tree, snapshot: Tree) -> "Reach":
        distance = distance_from(snapshot, self.distance.dtype, params, step)
        return self._replace(distance=distance)

    def checked(self, distance: jax.Array, params: Tree) -> "Reach":
        dtypes = (jnp.result_type(x, 1.0) for x in jax.tree.leaves(params))
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        rounding = 2 * eps * (self.snapshot_norm + distance) + _SUM_ERROR * distance
        differs = (self.distance > 0) & (abs(distance - self.distance) > rounding)
        return self._replace(was_altered=self.was_altered | differs)
