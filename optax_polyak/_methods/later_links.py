"""Whether anything alters the steps after the optimizer, as a projection does.

A step with a scale for each entry settles on a wrong point if it is then projected. An
optimizer is not told what follows it in a chain or in the caller's loop, so this measures
it: a projection brings the parameters nearer to the snapshot than the step alone would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import safe_sqrt
from optax_polyak._base.trees import Tree, dot, joined

_SUM_ERROR = 1e-3  # This bounds the relative rounding error of a long sum.


class LaterLinks(NamedTuple):
    distance: jax.Array  # from the snapshot to the end of the last step; 0 if unknown
    snapshot_norm: jax.Array
    have_acted: jax.Array  # in any step so far

    def at_snapshot(self, w: Tree) -> "LaterLinks":
        return self._replace(snapshot_norm=self._length(w))

    def after(self, x: Tree, step: Tree, w: Tree) -> "LaterLinks":
        end = [a + b - c for a, b, c in joined(x, step, w)]
        return self._replace(distance=self._length(end))

    def checked(self, x: Tree, s: Tree) -> "LaterLinks":
        """s = x − w is where the last step has led."""
        eps = max(float(jnp.finfo(jnp.result_type(a, 1.0)).eps) for a in jax.tree.leaves(x))
        found = self._length(s)
        rounding = 2 * eps * (self.snapshot_norm + found) + _SUM_ERROR * found
        differs = (self.distance > 0) & (abs(found - self.distance) > rounding)
        return self._replace(have_acted=self.have_acted | differs)

    def _length(self, tree: Tree) -> jax.Array:
        return safe_sqrt(dot(tree, tree, self.distance.dtype))
