"""The default method. An epoch is a Newton step, then preconditioned SVRG over the rows.

Newton's step ends a quadratic, and crosses an exponential that small steps would crawl
along. SVRG then meets every row, and so corrects what the sampled curvature got wrong.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.curvature.model import Metric
from optax_polyak._minimize.curvature.survey import Survey, rank
from optax_polyak._minimize.methods.search import Noise, line_search
from optax_polyak._minimize.penalty import Orthant
from optax_polyak._minimize.problem import Point, Problem

# Up to here, rows are too few for batches to save anything.
MAX_ROWS_FOR_ONE_BATCH = 1024
_SAFETY = 0.6  # of the measured step size; the noise stops shrinking at about 1
_FIRST_RATE, _GROWTH = 0.01, 1.5  # of the step size, for which Newton's would be 1
_MEMORY = 0.9  # of the averages behind the step size
_AVERAGED = 1 / 3  # the last share of the steps, whose mean has less noise than any


class Plan(NamedTuple):
    """What an epoch takes from the survey of its starting point."""

    step: jax.Array
    metric: Metric
    orthant: Orthant | None
    noise: Noise
    first_row: jax.Array
    stiffness: jax.Array  # the Hessian's trace
    rows: jax.Array  # the work that the survey took

    @classmethod
    def blank(cls, problem: Problem) -> "Plan":
        """Stays in place."""

        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros(shape, problem.dtype)

        vector, zero, count = zeros(problem.size), zeros(), rank(problem)
        metric = Metric(zeros(count, problem.size), zeros(count), vector)
        orthant = None if problem.strength is None else Orthant(vector, vector == 0)
        return cls(vector, metric, orthant, Noise(zero, zero), jnp.int32(0), zero, zero)

    @classmethod
    def of(cls, problem: Problem, survey: Survey) -> "Plan":
        slope, model = survey.slope, survey.model
        rounding = 8 * abs(slope.value) + (slope.magnitude * abs(slope.x)).sum()
        noise = Noise(problem.eps * rounding, survey.floor / 100)
        rows = model.rows + float(len(slope.deviations) * problem.data.group_size)
        stiffness = (model.scale**2).sum()
        return cls(
            model.step, model.metric, slope.orthant, noise, slope.first_row, stiffness, rows
        )


class _Steps(NamedTuple):
    x: jax.Array
    total: jax.Array  # of the averaged moves
    rate: Any
    curvature: Any  # avg |⟨Δx, Δg⟩|
    variation: Any  # avg ‖Δg‖², in the metric


def _svrg(problem: Problem, snapshot: Point, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """The move from the snapshot after one pass, and the last step size.

    The step size is that of `auto_svrg`, in the metric: avg⟨Δx, Δg⟩ / avg‖Δg‖².
    """
    data, grad, orthant = problem.data, jax.grad(problem.loss), plan.orthant
    count = data.steps_per_epoch
    averaged = max(round(_AVERAGED * count), 1)
    slope = snapshot.grad
    if orthant is not None and problem.strength is not None:
        slope = orthant.slope(slope, problem.strength)
    drift = plan.metric.apply(slope)
    if count == 1:  # with no noise, the whole step
        return -drift, jnp.ones([], problem.dtype)

    def take_step(index: jax.Array, old: _Steps) -> _Steps:
        batch = data.nth_run(plan.first_row, index, data.batch_size)
        change = grad(old.x, batch) - grad(snapshot.x, batch)
        direction, move = plan.metric.apply(change), old.x - snapshot.x
        curvature = _MEMORY * old.curvature + abs((move * change).sum())
        variation = _MEMORY * old.variation + (direction * change).sum()
        allowed = positive_or(_SAFETY * curvature / variation, jnp.inf)
        rate = jnp.minimum(allowed, jnp.where(variation > 0, _GROWTH, 1) * old.rate)
        x = old.x - rate * (direction + drift)
        x = x if orthant is None else orthant.clip(x)
        # After an overflow, half of the way back.
        is_finite = jnp.isfinite(curvature + variation)
        x = jnp.where(is_finite, x, snapshot.x + move / 2)
        return _Steps(
            x=x,
            total=old.total + jnp.where(index >= count - averaged, x - snapshot.x, 0),
            rate=jnp.where(is_finite, rate, old.rate / 4),
            curvature=jnp.where(is_finite, curvature, old.curvature),
            variation=jnp.where(is_finite, variation, old.variation),
        )

    zero = np.zeros([], problem.dtype)
    rate = np.asarray(_FIRST_RATE, problem.dtype)
    start = _Steps(snapshot.x, jnp.zeros_like(drift), rate, zero, zero)
    end = jax.lax.fori_loop(np.int32(0), np.int32(count), take_step, start)
    move = end.total / averaged
    if orthant is not None:  # a mean would blur the zeros
        move = jnp.where(end.x == 0, -snapshot.x, move)
    return move, end.rate


def advance(
    problem: Problem, point: Point, plan: Plan, is_first: jax.Array
) -> tuple[Point, jax.Array, jax.Array]:
    """The point after an epoch, the passes of its searches, and its step size.

    If `is_first`, it only evaluates the start. That the same code does so makes a resumed
    run equal an unbroken one to the last bit.
    """
    rate = np.ones([], problem.dtype)

    def move(index: jax.Array, old: tuple[Point, jax.Array, jax.Array]) -> tuple:
        point, passes, rate = old
        step, rate = jax.lax.cond(
            index == 0, lambda: (plan.step, rate), lambda: _svrg(problem, point, plan)
        )
        point, more = line_search(problem, point, step, plan.orthant, plan.noise, is_first)
        return point, passes + more, rate

    num_moves = jnp.where(is_first, np.int32(1), np.int32(2))
    return jax.lax.fori_loop(np.int32(0), num_moves, move, (point, np.int32(0), rate))
