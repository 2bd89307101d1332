"""The unit in which each leaf's steps are measured."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import squared
from optax_polyak._heuristics.auto_adamw.batching import reduce_leaves
from optax_polyak._heuristics.auto_adamw.matrices import matrix_shape
from optax_polyak._heuristics.auto_adamw.orthogonal import is_orthogonalized

# For leaves that keep Adam's direction, which shrinks by itself as they near their optimum.
_ADAM_FACTOR = 2
# A leaf whose mean is this many standard deviations from 0 is a scale, such as a
# temperature or a gain. Its unit is at most this share of the mean, so that a step does not
# change its sign.
_SCALE_MEAN, _SCALE_SHARE = 2, 0.5
# A scale whose first unit is below this share of the usual one is small on purpose. Its
# unit shrinks with it, by at most the same factor, so that it can still change its sign.
_SMALL_SCALE = 1 / 8
# A unit grows while more than 65% of its leaf's slopes are positive.
_GROWTH_RATE, _GROWTH_OFFSET = 0.1, 0.3
# In multiples of the leaf's present RMS. With no bound, the unit and the leaf can grow
# without end.
_LARGEST_UNIT = 4
# Times 1/√(shorter side), which gives the first unit of a table whose rows have length 1.
_LARGEST_KEPT = _ADAM_FACTOR


class _Bounds(NamedTuple):
    """On the unit of each leaf as it is now."""

    first: jax.Array
    most: jax.Array
    floor: np.ndarray  # of the first unit, except a scale's
    most_kept: jax.Array


def _bounds(params: Sequence[jax.Array], dtype: Any) -> _Bounds:
    counts = np.array([max(x.size, 1) for x in params], dtype)
    mean = reduce_leaves(lambda x: abs(x.sum()), dtype, params) / counts
    mean_square = reduce_leaves(lambda x: squared(x).sum(), dtype, params) / counts
    deviation = safe_sqrt(mean_square - mean**2)
    keeps_adam = np.array([not is_orthogonalized(x) for x in params], bool)
    # With entries of this size, a matrix keeps the length of what it multiplies.
    floor = np.array([max(*matrix_shape(x), 1) ** -0.5 for x in params], dtype)
    first = jnp.maximum(deviation, floor)
    first = jnp.where(keeps_adam, _ADAM_FACTOR * first, first)
    is_scale = mean > _SCALE_MEAN * deviation
    most = jnp.where(is_scale, _SCALE_SHARE * mean, _LARGEST_UNIT * safe_sqrt(mean_square))
    first = jnp.where(is_scale, jnp.minimum(first, most), first)
    usual = np.array([max(min(matrix_shape(x)), 1) ** -0.5 for x in params], dtype)
    most_kept = jnp.where(keeps_adam & ~is_scale, _LARGEST_KEPT * usual, 0)
    return _Bounds(first, most, floor, most_kept)


class Units(NamedTuple):
    """Each field has an entry for each leaf."""

    first: jax.Array  # 0 until the first step, since `init` may see shapes alone
    growth: jax.Array  # 1 or more, except for a small scale
    # The largest unit so far, within a bound. A table that has grown from a small start
    # then steps as if it had started at its usual size.
    kept: jax.Array

    @classmethod
    def unknown(cls, count: int, dtype: Any) -> "Units":
        return cls(jnp.zeros(count, dtype), jnp.ones(count, dtype), jnp.zeros(count, dtype))

    @property
    def current(self) -> jax.Array:
        return jnp.maximum(self.first * self.growth, self.kept)

    def advance(
        self, params: Sequence[jax.Array], slopes: jax.Array, may_grow: jax.Array
    ) -> "Units":
        bounds = _bounds(params, self.first.dtype)
        first = positive_or(self.first, bounds.first)
        change = jnp.exp(_GROWTH_RATE * (jnp.sign(slopes) - _GROWTH_OFFSET))
        growth = self.growth * jnp.where(may_grow, change, 1)
        growth = jnp.minimum(growth, bounds.most / first)
        is_small = first < _SMALL_SCALE * bounds.floor
        lowest = jnp.where(is_small, jnp.clip(bounds.most / first, _SMALL_SCALE, 1), 1)
        growth = jnp.maximum(growth, lowest)
        kept = jnp.maximum(self.kept, jnp.minimum(first * growth, bounds.most_kept))
        return Units(first, growth, kept)
