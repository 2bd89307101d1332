"""The estimate of curvature from which `mu=None` takes μ and a cap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base import arguments
from optax_polyak._base.scalars import Scalar, is_positive, positive_or, scalar
from optax_polyak._base.trees import dot
from optax_polyak._methods.variance_reduction import Sample

_MAX_CAUTION = 30.0


class Curvature(NamedTuple):
    """‖g‖²/(2D), which is at most a batch's smoothness constant; 0 until known."""

    first: jax.Array
    largest: jax.Array

    def seen(self, sample: Sample, f_min: Scalar | None) -> "Curvature":
        """With no `f_min`, the size of the loss stands in for D."""
        dtype = self.first.dtype
        value = arguments.loss_value(sample.value, dtype)
        gap = jnp.abs(value)
        if f_min is not None:
            own = sample.extra_args.get("f_min")
            gap = jnp.abs(value - scalar(f_min if own is None else own, dtype))
        latest = dot(sample.grad, sample.grad, dtype, positive_or(gap, 1)) / 2
        latest = jnp.where(is_positive(gap), positive_or(latest, 0), 0)
        # A bound far below the loss understates the curvature, and the run never recovers
        # from a first step that overshoots on an exponential loss.
        caution = jnp.clip(positive_or(gap / jnp.abs(value), _MAX_CAUTION), 1, _MAX_CAUTION)
        return Curvature(
            positive_or(self.first, latest),
            jnp.maximum(positive_or(self.largest, caution * latest), latest),
        )
