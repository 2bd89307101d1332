"""The model from the whole Hessian, for few parameters.

Rounding hides the curvature between nearly collinear columns, such as a year and an
intercept. Products along those directions do show it, so the eigendecomposition is refined.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.curvature.model import (
    WEAK,
    FirstOrder,
    Model,
    is_negligible,
    resolution,
)
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.vectors import Preconditioner, eigh, times

# Passes over the data that one round of products may cost. A block of them runs so much
# faster than as many gradients that this takes about as long as the epoch's steps.
_BUDGET = 12
_MIN_ROWS_PER_PARAMETER = 4
_MAX_ROUNDS = 3  # So many resolve the weakest curvature that the dtype can hold.
_NOISE = 30  # A gradient that is summed over sorted rows is off by up to so many ε.


class _Decomposition(NamedTuple):
    directions: jax.Array  # conjugate to each other
    curvatures: jax.Array  # along each
    scale: jax.Array
    is_linear: jax.Array
    depth: Any  # rounds on this sample; 0 to start over
    num_batches: Any
    cost: Any  # batches, in all rounds
    is_done: Any


def _lengths(directions: jax.Array, units: jax.Array) -> jax.Array:
    return jnp.sqrt(((directions * units[None]) ** 2).sum(axis=1))


def _polyak_scale(first: FirstOrder) -> jax.Array:
    """For a parameter with no curvature: the scale that makes its step Polyak's."""
    size = jnp.where(first.point.value != 0, abs(first.point.value), 1)
    return jnp.where(first.magnitude > 0, first.magnitude / jnp.sqrt(size), 1)


def _sample_size(problem: Problem, growth: jax.Array) -> jax.Array:
    """In batches."""
    data, size = problem.data, problem.layout.size
    rows = max(_BUDGET * data.num_rows / size, _MIN_ROWS_PER_PARAMETER * size)
    grown = math.ceil(rows / data.batch_size) * 4 ** growth.astype(jnp.float32)
    return jnp.round(jnp.minimum(grown, data.steps_per_epoch)).astype(jnp.int32)


def _decompose(problem: Problem, first: FirstOrder, growth: jax.Array) -> _Decomposition:
    x, face, floor = first.point.x, first.face, resolution(first.eps)
    identity, all_batches = jnp.eye(len(x), dtype=x.dtype), problem.data.steps_per_epoch

    def refine(old: _Decomposition) -> _Decomposition:
        is_first = old.depth == 0
        stretch = jnp.where(abs(old.curvatures) < floor, floor**-0.5, 1).astype(x.dtype)
        basis = jnp.where(is_first, identity, stretch[:, None] * old.directions)
        moving = jnp.where(face.is_free[None], basis, 0)
        products = problem.sampled_products(x, moving, first.first_row, old.num_batches)
        hessian = times(products, moving.T)

        # The first round finds the scales that give the Hessian a unit diagonal.
        diagonal = jnp.diagonal(hessian)
        is_linear = jnp.where(is_first, is_negligible(diagonal), old.is_linear)
        own = jnp.where(is_linear, _polyak_scale(first), jnp.sqrt(abs(diagonal)))
        scale, factor = jnp.where(is_first, own, old.scale), jnp.where(is_first, 1 / own, 1)
        basis, hessian = factor[:, None] * basis, factor[:, None] * hessian * factor[None]
        # A parameter with no curvature, or one fixed at zero, is given that of its scale.
        regularizer = basis * jnp.where(is_linear, scale, 0)[None]
        curvatures, rotation = eigh(hessian + times(regularizer, regularizer.T))

        # A sample can miss a rare category. The gradient, which saw all rows, reveals it.
        is_missed = is_linear & face.is_free & ((face.residual != 0) | (x != 0))
        starts_over = is_missed.any() & (old.num_batches < all_batches)
        is_resolved = ~(abs(curvatures) < floor).any() | (old.depth + 1 == _MAX_ROUNDS)
        return _Decomposition(
            directions=times(rotation.T, basis),
            curvatures=curvatures,
            scale=scale,
            is_linear=is_linear,
            depth=jnp.where(starts_over, 0, old.depth + 1),
            num_batches=jnp.where(starts_over, all_batches, old.num_batches),
            cost=old.cost + old.num_batches,
            is_done=is_resolved & ~starts_over,
        )

    ones, zero, count = jnp.ones_like(x), np.int32(0), _sample_size(problem, growth)
    start = _Decomposition(identity, ones, ones, ones < 0, zero, count, zero, np.False_)
    return jax.lax.while_loop(lambda found: ~found.is_done, refine, start)


def _normalized(
    found: _Decomposition, eps: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Directions of length 1, their curvatures, and which of those are only rounding."""
    directions, units = found.directions, found.scale
    lengths = _lengths(directions, units)
    is_null = abs(found.curvatures) < max(4, len(units) / 2) * (eps * lengths) ** 2
    # The rounds mix a stretched null direction into the others, so project it out.
    null_space = jnp.where(is_null[:, None], directions / lengths[:, None], 0)
    overlap = times(times(directions * units[None] ** 2, null_space.T), null_space)
    directions = jnp.where(is_null[:, None], directions, directions - overlap)
    lengths = _lengths(directions, units)
    return directions / lengths[:, None], found.curvatures / lengths**2, is_null


def _concave_direction(
    directions: jax.Array, curvatures: jax.Array, floor: float
) -> jax.Array:
    is_lowest = (jnp.arange(len(curvatures)) == curvatures.argmin()) & (curvatures < -floor)
    return times(jnp.where(is_lowest, abs(curvatures) ** -0.5, 0), directions)


def build(problem: Problem, first: FirstOrder, growth: jax.Array) -> Model:
    """`growth` enlarges the sample of rows by that power of 4."""
    x, face, floor = first.point.x, first.face, resolution(first.eps)
    found = _decompose(problem, first, growth)
    directions, curvatures, is_null = _normalized(found, first.eps)
    directions = jnp.where(face.is_free[None], directions, 0)
    slopes = times(directions, face.residual)
    noise = first.eps * _lengths(directions, first.magnitude)

    # Along a redundant direction, such as the sum of all levels of a category against the
    # intercept, gradient and curvature are both rounding. Their ratio must not be a step.
    is_level = abs(slopes) <= jnp.where(is_null, _NOISE * noise, noise)
    is_redundant = is_level & (abs(curvatures) < floor)
    weights = jnp.where(is_redundant, 0, 1 / jnp.where(is_null, floor, abs(curvatures)))
    inverse = Preconditioner(directions, weights, jnp.zeros_like(x))
    decrement = (weights * slopes * slopes).sum()
    variance = inverse.squared_norm(first.deviations)

    # With no slope along its negative curvature, the step would end on the saddle.
    concave = _concave_direction(directions, curvatures, floor)
    is_symmetric = times(concave, face.residual) ** 2 < floor * decrement
    escape = jnp.where(is_symmetric, concave * jnp.sqrt(decrement) / 8, 0)
    step, inverse = face.restrict(x, escape - times(weights * slopes, directions), inverse)

    is_unbounded = (found.is_linear & (face.residual != 0)).any()
    is_indefinite = (curvatures.min() < -floor) & ~face.is_constrained
    shares = weights / jnp.maximum((weights > 0).sum(), 1).astype(weights.dtype)

    def ridge(limit: jax.Array) -> tuple[jax.Array, jax.Array]:
        parts = times(directions, found.scale**2 * x)
        costs = abs(curvatures) * parts**2
        is_ridge = (abs(curvatures) < WEAK) & (costs <= limit)
        # Weak directions may all but coincide, so x is projected on their sum.
        v = times(jnp.where(is_ridge, parts, 0), directions)
        square = positive_or(((found.scale * v) ** 2).sum(), 1)
        share = (parts**2).sum(where=is_ridge) / square
        return share * v, share**2 * costs.sum(where=is_ridge)

    return Model(
        first=first,
        preconditioner=inverse,
        step=step,
        scale=found.scale,
        decrement=decrement,
        variance=variance,
        is_solved=~is_unbounded & ~is_indefinite,
        min_curvature=jnp.where(is_null & is_level, 1, abs(curvatures)).min(),
        is_linear=found.is_linear,
        mixed_direction=times(jnp.where(slopes < 0, -1, 1) * jnp.sqrt(shares), directions),
        concave_direction=concave,
        ridge=ridge,
        rows=found.cost.astype(x.dtype) * (problem.data.batch_size * len(x)),
    )
