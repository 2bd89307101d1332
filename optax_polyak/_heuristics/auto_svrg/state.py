"""The state that the parts of `auto_svrg` share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter, positive_or
from optax_polyak._base.trees import Tree, scalar_dtype, widen
from optax_polyak._heuristics.auto_svrg.extrapolation import Secants
from optax_polyak._heuristics.auto_svrg.scaling import Scales


class AutoSVRGState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_strikes: jax.Array  # non-finite steps in a row
    num_vetoes: jax.Array  # snapshots rejected in a row
    curvature: jax.Array  # avg |⟨Δx, Δg⟩|
    variation: jax.Array  # avg ‖Δg‖²/unit
    full_grad_norm: jax.Array
    trust: jax.Array  # a factor of the step size; halved by a back-off, at most 1
    scales: Scales | None
    secants: Secants | None
    velocity: Tree  # the momentum, or the jump if `jump_pending`
    jump_pending: jax.Array

    @classmethod
    def empty(cls, params: Tree, precondition: bool, accelerate: bool) -> "AutoSVRGState":
        dtype = scalar_dtype(params)
        return cls(
            learning_rate=jnp.zeros([], dtype),
            num_skipped=counter(),
            num_strikes=counter(),
            num_vetoes=counter(),
            curvature=jnp.zeros([], dtype),
            variation=jnp.zeros([], dtype),
            full_grad_norm=jnp.zeros([], dtype),
            trust=jnp.ones([], dtype),
            scales=Scales.empty(params, dtype) if precondition else None,
            secants=Secants.empty(params) if accelerate else None,
            velocity=optax.tree.zeros_like(widen(params)),
            jump_pending=jnp.array(False),
        )

    @property
    def unit(self) -> jax.Array:
        """What squares of gradients are divided by, to stay within float32's range."""
        return positive_or(self.full_grad_norm, 1)

    def precondition(self, tree: Tree) -> Tree:
        return widen(tree) if self.scales is None else self.scales.apply(tree)
