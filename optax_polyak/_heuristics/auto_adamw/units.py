"""The unit in which each leaf's steps are measured."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import entries, squared
from optax_polyak._heuristics.auto_adamw.batching import reduce_leaves
from optax_polyak._heuristics.auto_adamw.matrices import matrix_shape
from optax_polyak._heuristics.auto_adamw.orthogonal import is_orthogonalized

# For vectors and tables. Adam's direction shrinks by itself as they near their optimum.
_ADAM_FACTOR = 2
# For scalars and for narrow output layers, whose every entry moves all the predictions.
_OUTPUT_FACTOR, _MOST_OUTPUTS = 0.5, 2
# A leaf whose mean is this many standard deviations from 0 is a scale, such as a
# temperature or a gain. Its unit grows to at most this share of the mean. A scalar's also
# starts there, so that a step does not change its sign.
_SCALE_MEAN, _SCALE_SHARE = 2, 0.5
_NEARLY_ZERO = 2e-3  # a scalar that starts below this is taken for a bias
# A scalar whose first unit is below this is small on purpose. Its unit shrinks with it, by
# at most the same factor, so that it can still change its sign.
_SMALL_SCALE = 1 / 8
# A unit grows while more than 65% of its leaf's slopes are positive.
_GROWTH_RATE, _GROWTH_OFFSET = 0.1, 0.3
# In multiples of the leaf's present RMS. With no bound, the unit of a leaf whose steps have
# no effect would grow without end.
_LARGEST_UNIT = 4
# Times 1/√(shorter side), which gives the first unit of a table whose rows have length 1.
_LARGEST_KEPT = _ADAM_FACTOR


def _is_output(leaf: jax.Array) -> bool:
    is_narrow = leaf.ndim > 1 and min(matrix_shape(leaf)) <= _MOST_OUTPUTS
    return is_narrow and leaf.size > 1 and not is_orthogonalized(leaf)


def _factor(leaf: jax.Array) -> Any:
    if leaf.size == 1 or _is_output(leaf):
        return _OUTPUT_FACTOR
    return 1 if is_orthogonalized(leaf) else _ADAM_FACTOR


def usual_sizes(params: Sequence[jax.Array], dtype: Any) -> np.ndarray:
    """With entries of this size, a matrix keeps the length of what it multiplies."""
    return np.array([max(*matrix_shape(x), 1) ** -0.5 for x in params], dtype)


def _size(leaf: jax.Array, grad: jax.Array, is_trained: jax.Array) -> jax.Array:
    """The standard deviation of the entries that have a gradient.

    A new leaf's are weighted by it, since a large entry with a tiny gradient is a mask. In
    a pretrained leaf such entries are common, and belong to its size.
    """
    weights = jnp.where(is_trained > 0, jnp.sign(abs(grad)), abs(grad))
    total = positive_or(weights.sum(), 1)
    mean = (weights.astype(leaf.dtype) * leaf).sum() / total.astype(leaf.dtype)
    return safe_sqrt((weights * squared(leaf)).sum() / total - squared(mean))


def first_units(
    params: Sequence[jax.Array], grads: Sequence[jax.Array], trained: jax.Array, dtype: Any
) -> jax.Array:
    floor = usual_sizes(params, dtype)
    sizes = reduce_leaves(_size, dtype, params, grads, entries(trained.astype(jnp.int32)))
    sizes = jnp.where(trained & (sizes > 0), sizes, jnp.maximum(sizes, floor))
    units = jnp.array([*map(_factor, params)], dtype) * sizes
    scalars = np.flatnonzero([x.size == 1 for x in params])
    values = reduce_leaves(
        lambda x: abs(x).sum(), dtype, [x for x in params if x.size == 1]
    )
    most = jnp.where(values > _NEARLY_ZERO, _SCALE_SHARE * values, jnp.inf)
    return units.at[scalars].min(most)


class Units(NamedTuple):
    """Each field has an entry for each leaf."""

    first: jax.Array  # 0 until the leaf has had a gradient
    growth: jax.Array  # 1 or more, except for a small scalar
    # The largest unit so far, within a bound. A table that has grown from a small start
    # then steps as if it had started at its usual size.
    kept: jax.Array
    trained: jax.Array  # whether the leaf is pretrained

    @classmethod
    def unknown(cls, count: int, dtype: Any) -> "Units":
        first, growth, kept = (jnp.full(count, x, dtype) for x in (0, 1, 0))
        return cls(first, growth, kept, jnp.zeros(count, bool))

    @property
    def current(self) -> jax.Array:
        return jnp.maximum(self.first * self.growth, self.kept)

    def grow(
        self, params: Sequence[jax.Array], slopes: jax.Array, may_grow: jax.Array
    ) -> "Units":
        """A pretrained leaf's unit stays."""
        dtype = self.first.dtype
        counts = np.array([max(x.size, 1) for x in params], dtype)
        # An orthogonalized matrix is no scale, so its mean is not needed.
        others = [jnp.zeros(0, dtype) if is_orthogonalized(x) else x for x in params]
        mean = reduce_leaves(lambda x: abs(x.sum()), dtype, others) / counts
        mean_square = reduce_leaves(lambda x: squared(x).sum(), dtype, params) / counts
        is_scale = mean > _SCALE_MEAN * safe_sqrt(mean_square - mean**2)
        most = jnp.where(
            is_scale, _SCALE_SHARE * mean, _LARGEST_UNIT * safe_sqrt(mean_square)
        )
        most /= positive_or(self.first, 1)

        change = jnp.exp(_GROWTH_RATE * (jnp.sign(slopes) - _GROWTH_OFFSET))
        change = jnp.where(may_grow, change, 1)
        is_small = (counts == 1) & (self.first < _SMALL_SCALE)
        lowest = jnp.where(is_small, jnp.clip(most, _SMALL_SCALE, 1), 1)
        growth = jnp.maximum(jnp.minimum(self.growth * change, most), lowest)

        keeps = np.array(
            [not (is_orthogonalized(x) or _is_output(x)) for x in params], bool
        )
        usual = np.array([max(min(matrix_shape(x)), 1) ** -0.5 for x in params], dtype)
        most_kept = jnp.where(keeps & ~is_scale, _LARGEST_KEPT * usual, 0)
        kept = jnp.maximum(self.kept, jnp.minimum(self.first * growth, most_kept))
        growth, kept = jnp.where(self.trained, 1, growth), jnp.where(self.trained, 0, kept)
        return self._replace(growth=growth, kept=kept)
