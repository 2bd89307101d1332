"""The state of `auto_svrg`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter
from optax_polyak._base.trees import Tree, scalar_dtype, widen
from optax_polyak._heuristics.auto_svrg.extrapolation import Secants
from optax_polyak._methods.control.state import Control


class AutoSVRGState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    control: Control
    secants: Secants | None
    velocity: Tree  # the momentum, or the jump if `jump_pending`
    jump_pending: jax.Array

    @classmethod
    def empty(cls, params: Tree, precondition: bool, accelerate: bool) -> "AutoSVRGState":
        return cls(
            learning_rate=jnp.zeros([], scalar_dtype(params)),
            num_skipped=counter(),
            control=Control.empty(params, precondition),
            secants=Secants.empty(params) if accelerate else None,
            velocity=optax.tree.zeros_like(widen(params)),
            jump_pending=jnp.array(False),
        )
