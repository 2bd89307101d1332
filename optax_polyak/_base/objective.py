"""The function that a step-size rule minimizes."""

import dataclasses
from typing import Any

import jax

from optax_polyak._base.scalars import Scalar, positive_or
from optax_polyak._base.trees import Tree, dot, norm

# Under `mu=None`, the share of the batch's gap that a step may predict to remove. This
# stops the steps that a snapshot with a very long gradient would cause.
MAX_FALL = 0.25


@dataclasses.dataclass(frozen=True)
class Objective:
    """The batch's loss f_i, or the proxy that variance reduction puts in its place.

    A proxy is passed to a rule as its `value_fn`, since Optax's line searches refuse any
    other keyword.
    """

    value: Scalar | None  # f_i(x_t), which a proxy equals at x_t
    batch_grad: Tree  # ∇f_i(x_t)
    fn: Any = None  # the function of the parameters; a Polyak rule needs none
    # How far its lower bound lies below that of f_i. None if it is known to have no bound.
    depth: Any = 0.0
    cap: jax.Array | None = None  # on the step size along the gradient, under `mu=None`

    @property
    def offset(self) -> jax.Array | float:
        """What gives it the lower bound of f_i, or 0 if nothing does."""
        return 0.0 if self.depth is None else positive_or(self.depth, 0)

    def cap_along(self, g: Tree, d: Tree) -> jax.Array:
        """cap·⟨g, d⟩/‖d‖², which is as safe along a direction d as `cap` is along g."""
        assert self.cap is not None
        if d is g:
            return self.cap
        size = positive_or(norm(d, self.cap.dtype), 1)
        return self.cap * abs(dot(d, g, self.cap.dtype, unit=size)) / size

    def __call__(self, params: Tree) -> jax.Array:
        """For other libraries' rules. Ours leave out the offset, which costs precision."""
        return self.fn(params) + self.offset
