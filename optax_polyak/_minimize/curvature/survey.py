"""A look at one point: its slope, the disagreement among the rows, and its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import cast_like, norm
from optax_polyak._minimize.curvature import dense, low_rank
from optax_polyak._minimize.curvature.model import MAX_DENSE, Model, Slope, rounding_floor
from optax_polyak._minimize.inputs.dataset import NUM_GROUPS
from optax_polyak._minimize.penalty import Orthant
from optax_polyak._minimize.problem import Point, Problem

_MAX_ENTRIES = 2**26  # of the groups' gradients together


class Survey(NamedTuple):
    slope: Slope
    model: Model
    floor: jax.Array  # the decrement that rounding x alone would leave


def rank(problem: Problem) -> int:
    """The number of directions in the metric."""
    return problem.size if problem.size <= MAX_DENSE else low_rank.rank(problem)


def _deviations(problem: Problem, point: Point, first_row: jax.Array) -> jax.Array:
    """Groups stand in for single rows, of which a sample would miss the few that count."""
    data, size = problem.data, problem.data.group_size
    count = min(NUM_GROUPS, data.num_rows, max(_MAX_ENTRIES // problem.size, 2))

    def gradient(index: jax.Array) -> jax.Array:
        return jax.grad(problem.loss)(point.x, data.nth_run(first_row, index, size))

    try:
        grads = jax.lax.map(gradient, jnp.arange(count, dtype=jnp.int32))
    except (TypeError, ValueError):
        if data.steps_per_epoch > 1:
            raise
        return jnp.zeros_like(point.x)[None]  # this loss takes all the rows or none
    # About their own mean: the gradient of a sum has another size on all the rows.
    is_finite = jnp.isfinite(grads)
    grads = jnp.where(is_finite, grads, 0)
    centred = jnp.where(is_finite, grads - grads.mean(axis=0, keepdims=True), 0)
    return centred * (size / max(count - 1, 1)) ** 0.5


def slope_of(problem: Problem, point: Point) -> tuple[jax.Array, Orthant | None]:
    """The gradient, with what the penalty adds or can cancel."""
    if problem.strength is None:
        return point.grad, None
    orthant = Orthant.at(point.x, point.grad, problem.strength)
    return orthant.slope(point.grad, problem.strength), orthant


def projected(problem: Problem, point: Point) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The gradient mapping, the constraint's force, and the move that they come from."""
    assert problem.task.projection is not None
    x, grad, dtype = point.x, point.grad, problem.dtype
    length = 0.1 * positive_or(norm(x, dtype), 1) / positive_or(norm(grad, dtype), 1)
    outside = problem.unflatten(x - length * grad)
    inside = problem.flatten(cast_like(problem.task.projection(outside), outside))
    force = (problem.flatten(outside) - inside) / length
    is_held = (force != 0) & (abs(inside - x) <= 4 * problem.eps * abs(x))
    return jnp.where(is_held, 0, grad + force), force, inside - x


def survey(
    problem: Problem,
    point: Point,
    first_row: jax.Array,
    growth: jax.Array,
    allowance: Callable[[jax.Array, jax.Array], jax.Array],
) -> Survey:
    """allowance(spread, floor) is the largest decrement that a verdict could accept."""
    deviations = _deviations(problem, point, first_row)
    magnitude = abs(deviations).sum(axis=0) / len(deviations) ** 0.5 + abs(point.grad)
    residual, orthant = slope_of(problem, point)
    slack, is_constrained = jnp.zeros_like(point.value), jnp.array(False)
    if problem.task.projection is not None:
        # For any force ν of the constraint at z, f(x) − f* ≤ ½‖g + ν‖² + ⟨ν, z − x⟩ in
        # the metric H⁻¹. In the interior, ν = 0 gives the better bound.
        mapping, force, move = projected(problem, point)
        rounding = 4 * problem.eps * abs(force * point.x).sum()
        slack = 2 * jnp.maximum((force * move).sum() - rounding, 0)
        is_constrained = (abs(point.grad) > magnitude / problem.data.num_rows).any()
        is_constrained &= (force != 0).any()
        residual = jnp.where(is_constrained, mapping, point.grad)
        slack = jnp.where(is_constrained, slack, 0)
    slope = Slope(
        point.x,
        point.value,
        residual,
        magnitude,
        deviations,
        orthant,
        is_constrained,
        first_row,
        growth,
    )

    def may_pass(decrement: jax.Array, spread: jax.Array, scale: jax.Array) -> jax.Array:
        return decrement <= allowance(spread, rounding_floor(point.x, scale, problem.eps))

    if problem.size <= MAX_DENSE:
        model = dense.build(problem, slope)
    else:
        model = low_rank.build(problem, slope, may_pass)
    floor = rounding_floor(jnp.where(model.dead, 0, point.x), model.scale, problem.eps)
    model = model._replace(decrement=model.decrement + slack)
    return Survey(slope, model, floor)
