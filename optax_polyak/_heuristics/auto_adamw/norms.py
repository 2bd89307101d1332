"""Running averages of the gradient's norm, for clipping and for detecting instability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or

_WINDOW = 20  # steps that an average remembers
_PEAK_WINDOW = 500  # steps in which the excess falls by a factor of e
_CLIP = 4  # the most that one gradient raises the peak, outside a drift
# A gradient of this many times the peak is taken for a corrupt one, and does not raise it.
_CORRUPT = 30
_OUTLIER = 4  # the most that a norm counts in the typical one, in multiples of that
_USUAL_PEAK = 2  # in RMS norms
_LONGEST_STRETCH = 20


class GradientNorms(NamedTuple):
    """Each is 0 until there has been a gradient other than 0."""

    typical: jax.Array  # the geometric mean
    rms: jax.Array  # of the clipped norms
    excess: jax.Array  # log(peak/rms), where the peak is the largest recent clipped norm

    @classmethod
    def empty(cls, dtype: Any) -> "GradientNorms":
        return cls(*(jnp.zeros([], dtype) for _ in cls._fields))

    @property
    def peak(self) -> jax.Array:
        return self.rms * jnp.exp(self.excess)

    @property
    def stretch(self) -> jax.Array:
        """The factor by which averages over gradients lengthen their memory.

        If one batch in k carries all of the gradient, (peak/rms)² is about k. An average
        that forgot such a batch before the next one came would be biased against them.
        """
        return jnp.clip(jnp.exp(2 * self.excess) / _USUAL_PEAK**2, 1, _LONGEST_STRETCH)

    def add(self, norm: jax.Array, t: jax.Array, drifts: jax.Array) -> "GradientNorms":
        """With the norm of step t. A norm of 0, or a corrupt one, counts as the RMS.

        `drifts` says that the usual batches keep pulling one way. Rare batches may be what
        balances them, as a rare class does. So those then count, and are not forgotten.
        """
        typical, rms = (positive_or(x, norm) for x in (self.typical, self.rms))
        change = positive_or(norm / positive_or(typical, 1), 1)
        typical *= jnp.clip(change, 1 / _OUTLIER, _OUTLIER) ** (1 / jnp.minimum(t, _WINDOW))

        # From here on, norms are in units of the last RMS.
        peak, ratio = jnp.exp(self.excess), positive_or(norm / positive_or(rms, 1), 1)
        is_corrupt = ~drifts & (norm / _CORRUPT > jnp.maximum(peak * rms, typical))
        most = jnp.where(drifts, _CORRUPT * peak, _CLIP * peak)
        clipped = jnp.where(is_corrupt, 1, jnp.minimum(ratio, most))
        new_rms = jnp.sqrt(1 + (clipped**2 - 1) / jnp.minimum(t, _WINDOW * self.stretch))
        # The peak falls with the RMS, but does not rise with it.
        kept = jnp.where(drifts, peak, peak ** (1 - 1 / _PEAK_WINDOW))
        faded = jnp.minimum(peak, new_rms * kept)
        excess = jnp.log(jnp.maximum(faded, clipped) / new_rms)
        return GradientNorms(typical, rms * new_rms, jnp.maximum(excess, 0))

    def gradient_scale(self, norm: jax.Array) -> jax.Array:
        """The factor that clips a gradient to the peak and divides it by the RMS."""
        return jnp.minimum(self.peak / positive_or(norm, 1), 1) / positive_or(self.rms, 1)

    def log_change(self, earlier: "GradientNorms") -> jax.Array:
        """Of the typical norm; 0 if it was not known earlier."""
        known = positive_or(earlier.typical, self.typical)
        return jnp.log(positive_or(self.typical, 1) / positive_or(known, 1))
