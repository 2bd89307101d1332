"""A limit on Polyak's step size after a clip, if the loss's own gradient is not given.

A clipped gradient is too short for its loss, so the steps are too long. The loss then
rises, which lengthens them further. The sign of that is a loss far above its start with a
gradient whose norm repeats.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or

_FIRST_TERMS = 5  # of the warm-up, whose steps are too short to change the loss
_RISE = 4  # of the mean term over its start, and of the longest step over the limit
_SAME = 1e-5  # the relative difference of two norms


class BackOff(NamedTuple):
    start: jax.Array  # the highest mean term in the first steps
    last_norm: jax.Array
    longest: jax.Array  # step size so far
    limit: jax.Array  # of η/√term, or 0 for none

    @classmethod
    def first(cls, dtype: Any) -> "BackOff":
        return cls(*(jnp.zeros([], dtype) for _ in cls._fields))

    def add(
        self, num_terms: jax.Array, mean: jax.Array, term: jax.Array, norm: jax.Array
    ) -> "BackOff":
        """On a quadratic the distance to the minimum is proportional to √term.

        After an overshoot that distance is about the longest step, which fixes the factor.
        """
        is_early = (num_terms < _FIRST_TERMS) | (self.start == 0)
        start = jnp.where(is_early, jnp.maximum(self.start, mean), self.start)
        is_clipped = abs(norm - self.last_norm) < _SAME * norm
        overshot = is_clipped & (mean > _RISE * start) & (term > mean)
        limit = self.longest / (_RISE * jnp.sqrt(term))
        limit = jnp.minimum(positive_or(self.limit, jnp.inf), limit)
        return BackOff(start, norm, self.longest, jnp.where(overshot, limit, self.limit))

    def limited(self, eta: jax.Array, scale: jax.Array) -> tuple[jax.Array, "BackOff"]:
        """`scale` is √term, times the rule's decay."""
        eta = jnp.minimum(eta, positive_or(self.limit * scale, jnp.inf))
        return eta, self._replace(longest=jnp.maximum(self.longest, eta))
