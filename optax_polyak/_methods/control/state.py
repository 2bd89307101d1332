"""The state that the parts of the step-size control share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.scalars import counter
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._methods.control.reach import Reach
from optax_polyak._methods.control.scaling import Scales


class Control(NamedTuple):
    safe_step: jax.Array  # the step size that the secants allow; 0 before a snapshot
    curvature: jax.Array  # avg |⟨s, y⟩|
    variation: jax.Array  # avg ⟨y, Py⟩/unit
    unit: jax.Array  # the length of the last full gradient, which keeps squares in range
    trust: jax.Array  # a factor of the step size; lowered by a back-off, at most 1
    num_strikes: jax.Array  # non-finite steps in a row
    num_vetoes: jax.Array  # snapshots rejected in a row
    scales: Scales | None
    reach: Reach

    @classmethod
    def empty(cls, params: Tree, has_scales: bool) -> "Control":
        dtype = scalar_dtype(params)
        return cls(
            safe_step=jnp.zeros([], dtype),
            curvature=jnp.zeros([], dtype),
            variation=jnp.zeros([], dtype),
            unit=jnp.zeros([], dtype),
            trust=jnp.ones([], dtype),
            num_strikes=counter(),
            num_vetoes=counter(),
            scales=Scales.empty(params, dtype) if has_scales else None,
            reach=Reach.first(dtype),
        )

    def factors(self, band: float) -> Diagonal:
        if self.scales is None:
            return Diagonal()
        return self.scales.factors(band, self.reach.was_altered)

    def checked(self, distance: jax.Array, params: Tree) -> "Control":
        """Drops the scales for good, if the parameters are not where the last step led."""
        new = self._replace(reach=self.reach.checked(distance, params))
        if self.scales is None:
            return new
        zero, step = jnp.zeros_like(self.unit), self.safe_step * self.scales.least_factor
        fresh = new._replace(safe_step=step, curvature=zero, variation=zero)
        is_news: Any = new.reach.was_altered & ~self.reach.was_altered
        return optax.tree.where(is_news, fresh, new)
