"""The size of a batch's gradient beside the full gradient.

This is the slope of a regression of ∇f_i(w) on ∇f(w), over all the steps so far. It is 1 if
the loss is a mean over rows. If the loss sums its rows, it is the batch's share of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or, quotient


class BatchShare(NamedTuple):
    slope: jax.Array
    error: jax.Array  # a bound on its standard error
    weight: jax.Array  # of the next batch
    length: jax.Array  # √⟨∇f(w), P∇f(w)⟩, or 0 if there is no ∇f(w)

    @classmethod
    def empty(cls, dtype: Any) -> "BatchShare":
        return cls(*(jnp.full([], x, dtype) for x in (0, 0, 1, 0)))

    @property
    def value(self) -> jax.Array:
        """An estimate that errs towards 1."""
        return jnp.minimum(positive_or(abs(self.slope) + self.error / 2, 1), 1)

    def with_batch(self, product: jax.Array) -> "BatchShare":
        """`product` is ⟨∇f_i(w), P∇f(w)⟩/length."""
        weight = jnp.where(self.length > 0, self.weight, 0)
        term = weight * product / positive_or(self.length, 1)
        slope = (1 - weight) * self.slope + term
        error = jnp.hypot((1 - weight) * self.error, term)
        return BatchShare(slope, error, self.weight / (1 + weight), self.length)

    def with_snapshot(self, length: jax.Array) -> "BatchShare":
        """A batch counts by the square of its snapshot's length."""
        shrinking = positive_or(quotient(self.length, length), 1) ** 2
        weight = self.weight / positive_or(
            self.weight + (1 - self.weight) * shrinking, jnp.inf
        )
        return self._replace(weight=weight, length=length)
