"""Running averages of the gradient's norm, for clipping and for detecting instability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or

_WINDOW = 20  # steps that an average remembers
_CLIP = 2  # the longest gradient that reaches the moments, in RMS norms
_OUTLIER = 4  # the most that a norm counts in the RMS, in multiples of that RMS
# Norms that vary by a factor of about 3.5 around the typical one have this excess.
_TOLERATED_EXCESS = 0.5
_LEAST_DAMPING = 0.2  # so that training never stops for good


class GradientNorms(NamedTuple):
    """Each is 0 until there has been a gradient other than 0."""

    typical: jax.Array  # the geometric mean
    rms: jax.Array
    excess: jax.Array  # the mean of log(norm/typical), with negative terms as 0

    @classmethod
    def empty(cls, dtype: Any) -> "GradientNorms":
        return cls(*(jnp.zeros([], dtype) for _ in cls._fields))

    def add(self, norm: jax.Array, t: jax.Array) -> "GradientNorms":
        """With the norm of step t. A norm of 0 counts as an average one."""

        def relative(average: jax.Array) -> tuple[jax.Array, jax.Array]:
            average = positive_or(average, norm)
            return average, positive_or(norm / positive_or(average, 1), 1)

        weight = 1 / jnp.minimum(t, _WINDOW)
        typical, ratio = relative(self.typical)
        typical *= ratio**weight
        excess = self.excess + (jnp.maximum(jnp.log(ratio), 0) - self.excess) / _WINDOW
        rms, ratio = relative(self.rms)
        rms *= jnp.sqrt(1 + weight * (jnp.minimum(ratio, _OUTLIER) ** 2 - 1))
        return GradientNorms(typical, rms, excess)

    def gradient_scale(self, norm: jax.Array) -> jax.Array:
        """The factor that clips a gradient and divides it by the typical norm.

        Where most gradients vanish, as on data that is already fitted, the geometric mean
        vanishes too. The RMS then keeps those gradients from being magnified.
        """
        typical = jnp.maximum(self.typical, self.rms / _OUTLIER)
        longest = _CLIP * jnp.maximum(typical, self.rms)
        return jnp.minimum(longest / positive_or(norm, 1), 1) / positive_or(typical, 1)

    def damping(self) -> jax.Array:
        """A factor of the step size, below 1 while norms vary by orders of magnitude.

        A few batches then carry all of the gradient, and full steps on them would undo
        what the model has learnt from the others.
        """
        return jnp.clip(jnp.exp(_TOLERATED_EXCESS - self.excess), _LEAST_DAMPING, 1)

    def log_change(self, earlier: "GradientNorms") -> jax.Array:
        """Of the RMS; 0 if it was not known earlier."""
        return jnp.log(
            jnp.where(earlier.rms > 0, self.rms / positive_or(earlier.rms, 1), 1)
        )
