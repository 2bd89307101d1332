"""The quadratic model of the objective at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._minimize.inputs.dataset import NUM_GROUPS
from optax_polyak._minimize.nonsmooth import Face
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.vectors import Point, Preconditioner

_MAX_ENTRIES = 2**26  # The groups' gradients together hold at most so many entries.
WEAK = 1e-5  # A gradient at the default `tol` gives a level ridge this apparent curvature.


class FirstOrder(NamedTuple):
    """The gradient at a point, and how it varies from row to row."""

    point: Point
    face: Face
    magnitude: jax.Array  # of a row's gradient, entry by entry; it sets their rounding
    deviations: jax.Array  # their outer products sum to the rows' covariance
    first_row: jax.Array  # of the sample of rows that this epoch uses
    num_rows: int
    eps: float

    def rounding_floor(self, scale: jax.Array) -> jax.Array:
        """The decrement that rounding a minimum to the dtype leaves, on average."""
        return ((self.eps * scale * self.point.x) ** 2).sum() / 12

    def standard_error(self, variance: jax.Array) -> jax.Array:
        """The decrement at a distance of one standard error."""
        return variance / float(len(self.point.x) * self.num_rows)

    @property
    def value_rounding(self) -> jax.Array:
        """How far rounding can move the loss."""
        sensitivity = (self.magnitude * abs(self.point.x)).sum()
        return self.eps * (8 * abs(self.point.value) + sensitivity)


def first_order(problem: Problem, point: Point, first_row: jax.Array) -> FirstOrder:
    """It uses groups of rows, since single rows would miss the few large gradients."""
    data, size = problem.data, problem.data.group_size
    count = min(NUM_GROUPS, data.num_rows // size, max(_MAX_ENTRIES // len(point.x), 2))
    grads = jax.lax.map(
        lambda index: problem.grad(point.x, data.nth_run(first_row, index, size)),
        jnp.arange(count, dtype=jnp.int32),
    )
    # A weighted average is 0/0 on a group without weight.
    is_finite = jnp.isfinite(grads)
    grads = jnp.where(is_finite, grads, 0)
    # About their own mean, since the gradient of a sum has another size on all the rows.
    centred = jnp.where(is_finite, grads - grads.mean(axis=0, keepdims=True), 0)
    deviations = centred * (size / max(count - 1, 1)) ** 0.5
    magnitude = abs(deviations).sum(axis=0) / count**0.5 + abs(point.grad)
    face = problem.term.face(point, magnitude / data.num_rows)
    return FirstOrder(
        point, face, magnitude, deviations, first_row, data.num_rows, problem.layout.eps
    )


class Model(NamedTuple):
    """With g the gradient and H the Hessian. Sizes are in the units of the loss."""

    first: FirstOrder
    preconditioner: Preconditioner
    step: jax.Array  # Newton's
    scale: jax.Array  # about √Hᵢᵢ
    decrement: jax.Array  # gᵀH⁻¹g, the squared Newton decrement: twice what the step gains
    variance: jax.Array  # the mean of the same over the rows' deviations from g
    is_solved: jax.Array  # if not, `decrement` is only a lower bound
    min_curvature: jax.Array  # over the directions that matter, beside a unit diagonal
    is_linear: jax.Array  # the parameters that have no curvature at all
    mixed_direction: jax.Array  # an uphill v with vᵀHv = 1 and a share in all of H
    concave_direction: jax.Array  # a v with vᵀHv = −1 on the sample, or zero
    # ridge(limit) gives a part v of x that the loss seems not to need, and vᵀHv ≲ limit.
    ridge: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    rows: Any  # Hessian-vector products, counted by rows

    @property
    def rounding_floor(self) -> jax.Array:
        """Without the linear parameters, whose scale is only a guess."""
        return self.first.rounding_floor(jnp.where(self.is_linear, 0, self.scale))

    @property
    def standard_error(self) -> jax.Array:
        return self.first.standard_error(self.variance)


def resolution(eps: float) -> float:
    """The smallest eigenvalue, beside a unit diagonal, that rounding leaves usable."""
    return eps**0.7


def is_negligible(curvature: jax.Array) -> jax.Array:
    """Zero, NaN, or so near underflow that the gradient beside it may have underflowed."""
    limits = jnp.finfo(curvature.dtype)
    return ~(abs(curvature) > float(limits.tiny / limits.eps))
