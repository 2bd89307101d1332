"""A step size for SVRG from its secants: s = x − w and y = ∇f_i(x) − ∇f_i(w).

A step shortens s by 2η·⟨s, y⟩ − η²·‖y‖² in the mean square, which is largest at
η = Σ⟨s, y⟩/Σ‖y‖². SVRG computes y anyway, so this takes no further evaluation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or, quotient

# At most, in one step. The sums describe the last steps, not much longer ones.
GROWTH = 1.5


class SecantSums(NamedTuple):
    curvature: Any  # of |⟨s, y⟩|
    variation: Any  # of ‖y‖², or of ⟨y, Py⟩ under a preconditioner P

    def add(self, curvature: Any, variation: Any, kept: Any) -> "SecantSums":
        """Adds the terms to that share of the old values. Only the ratio matters."""
        return SecantSums(
            kept * self.curvature + abs(curvature), kept * self.variation + variation
        )

    def step_size(self, factor: Any, limit: Any) -> jax.Array:
        """A factor of the best step size, or `limit` if that is less or none is known."""
        best = quotient(factor * self.curvature, self.variation)
        return jnp.minimum(positive_or(best, jnp.inf), limit)
