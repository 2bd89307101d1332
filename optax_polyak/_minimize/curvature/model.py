"""What the curvature at one point tells the method and the verdict."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._minimize.penalty import Orthant
from optax_polyak._minimize.problem import Problem

# Up to here the Hessian is held whole. Beyond, its eigenvectors cost more than they save.
MAX_DENSE = 512


def resolution(eps: float) -> float:
    """The smallest eigenvalue, beside a unit diagonal, that rounding leaves usable."""
    return eps**0.7


def is_dead(curvature: jax.Array) -> jax.Array:
    """Zero, NaN, or so near underflow that the gradient beside it may have underflowed."""
    limits = jnp.finfo(curvature.dtype)
    return ~(abs(curvature) > float(limits.tiny / limits.eps))


def times(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at the dtype's full precision, which accelerators do not give unasked."""
    return jnp.matmul(left, right, precision="highest")


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    # On a CPU, batched solves that run side by side can deadlock XLA's pool of threads.
    solve = jax.custom_batching.sequential_vmap(lambda a: tuple(jnp.linalg.eigh(a)))
    return solve(jnp.where(jnp.isfinite(matrix), matrix, 0))


class Metric(NamedTuple):
    """The preconditioner Vᵀ·diag(weights)·V + diag(rest), an estimate of H⁻¹."""

    directions: jax.Array
    weights: jax.Array
    rest: jax.Array

    def apply(self, v: jax.Array) -> jax.Array:
        along = self.weights * times(self.directions, v)
        return times(along, self.directions) + self.rest * v

    def squared_norm(self, v: jax.Array) -> jax.Array:
        """Summed over the rows of `v`, if it has several."""
        v = jnp.atleast_2d(v)
        along = times(v, self.directions.T)
        return (self.weights[None] * along * along).sum() + (self.rest[None] * v * v).sum()


class Slope(NamedTuple):
    """The first derivatives at a point, and how they vary from row to row."""

    x: jax.Array
    value: jax.Array
    # The gradient less what a penalty or a constraint balances: zero at a minimum.
    residual: jax.Array
    magnitude: jax.Array  # of a row's gradient, entry by entry; it sets their rounding
    deviations: jax.Array  # their outer products sum to the rows' covariance
    orthant: Orthant | None
    is_constrained: jax.Array  # whether a projection holds x back
    first_row: jax.Array  # of this epoch's sample
    growth: jax.Array  # of that sample, as a power of 4

    def fallback_scale(self) -> jax.Array:
        """For a parameter with no curvature: the one that makes its step Polyak's."""
        size = jnp.where(self.value != 0, abs(self.value), 1)
        return jnp.where(self.magnitude > 0, self.magnitude / jnp.sqrt(size), 1)


class Model(NamedTuple):
    """The quadratic model. Its sizes are in the units of the loss."""

    metric: Metric
    step: jax.Array  # to the model's minimum
    scale: jax.Array  # about √Hᵢᵢ
    decrement: jax.Array  # gᵀH⁻¹g, twice what the step gains
    spread: jax.Array  # the mean of the same over the rows' deviations from g
    is_solved: jax.Array  # else `decrement` is only a lower bound
    least: jax.Array  # the weakest curvature that matters, beside a unit diagonal
    dead: jax.Array  # the parameters that have no curvature at all
    uphill: jax.Array  # a direction v with vᵀHv = 1 that has a share in all of H
    downhill: jax.Array  # a direction v with vᵀHv = −1 on the sample, or zero
    spare: jax.Array  # a share of x that the loss seems not to need, or zero
    rows: Any  # Hessian-vector products, counted by rows


def standard_error(problem: Problem, spread: jax.Array) -> jax.Array:
    """The decrement at a distance of one standard error."""
    return spread / float(problem.size * problem.data.num_rows)


def rounding_floor(x: jax.Array, scale: jax.Array, eps: float) -> jax.Array:
    """The decrement that is left, on average, when a minimum is rounded to the dtype."""
    return ((eps * scale * x) ** 2).sum() / 12
