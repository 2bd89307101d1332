"""The verdict: how far the minimum is, in the fit's own standard errors.

With g the gradient, H the Hessian and gᵢ a row's gradient, the decrement gᵀH⁻¹g is set
against the spread, the mean of (gᵢ − g)ᵀH⁻¹(gᵢ − g). Their ratio depends on neither the
start, the units of the loss, a constant in it, nor any linear change of the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.branching import run_if
from optax_polyak._base.scalars import counter, increment
from optax_polyak._minimize.curvature.model import resolution, standard_error
from optax_polyak._minimize.curvature.survey import Survey
from optax_polyak._minimize.problem import Point, Problem
from optax_polyak._minimize.result import Status
from optax_polyak._minimize.verdict.audit import Audit, audit

DEFAULT_TOL = 1e-5
AUDIT_PERIOD = 8  # epochs
_MAX_DISTANCE = 0.25  # standard errors, at the default `tol`
# Times `Survey.floor`, which is an average: at the floor, and within reach of rounding.
_AT_FLOOR, _NEAR_FLOOR = 4, 100
_FAST = 10  # by which an epoch divides the decrement
_TO_SETTLE, _TO_GIVE_UP = 2, 5  # epochs without progress


class Verdict(NamedTuple):
    """What the run would report if it ended here, and what it remembers for that."""

    status: jax.Array
    is_final: jax.Array
    distance: jax.Array  # in standard errors; NaN if not known
    goal: jax.Array  # the next point cannot pass with a decrement above this
    lowest_value: jax.Array
    lowest_decrement: jax.Array
    idle_epochs: jax.Array
    slow_epochs: jax.Array  # near the minimum, where a good Hessian would make them fast

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Verdict":
        nan, inf = jnp.array(jnp.nan, dtype), jnp.array(jnp.inf, dtype)
        status = counter() + Status.max_epochs.value
        return cls(status, jnp.array(False), nan, inf, inf, inf, counter(), counter())


def first_that_holds(
    cases: list[tuple[jax.Array, Status]], otherwise: jax.Array
) -> jax.Array:
    for holds, status in reversed(cases):
        otherwise = jnp.where(holds, np.int32(status), otherwise)
    return otherwise


def _limit(tol: jax.Array) -> jax.Array:
    return (_MAX_DISTANCE * jnp.maximum(tol / DEFAULT_TOL, 1)) ** 2


def allowance(
    problem: Problem, tol: jax.Array, spread: jax.Array, floor: jax.Array
) -> jax.Array:
    """The largest decrement that `judge` could call converged."""
    largest = jnp.maximum(
        _limit(tol) * standard_error(problem, spread), _NEAR_FLOOR * floor
    )
    if problem.task.optimizer is not None:
        largest = jnp.maximum(largest, 12 * (tol / problem.eps) ** 2 * floor)
    return jnp.where(tol > 0, largest, -1)


def judge(
    problem: Problem,
    point: Point,
    survey: Survey,
    old: Verdict,
    tol: jax.Array,
    is_audit_due: jax.Array,
) -> Verdict:
    model, floor, eps = survey.model, survey.floor, problem.eps
    decrement, error = model.decrement, standard_error(problem, model.spread)

    # The default method only goes down, so it idles only where nothing is left to gain.
    # Another optimizer may just be slow or noisy.
    at_floor = model.is_solved & (decrement <= _AT_FLOOR * floor)
    gains = (
        point.value < old.lowest_value - 8 * eps * abs(point.value) - _NEAR_FLOOR * floor
    )
    gains |= decrement < old.lowest_decrement / 2
    is_idle = ~gains & (at_floor | (problem.task.optimizer is None))
    idle_epochs = jnp.where(is_idle, old.idle_epochs + 1, 0)
    has_settled = at_floor | (idle_epochs >= _TO_SETTLE)

    is_near = jnp.maximum(decrement, floor) <= _limit(tol) * error
    meets_tol = decrement <= tol**2 * model.spread
    passes = is_near & (meets_tol | (has_settled & (tol >= DEFAULT_TOL)))
    # An exact fit has no standard error. It is right if rounding is not much amplified.
    is_exact = has_settled & (decrement <= _NEAR_FLOOR * floor) & ~is_near
    passes |= (is_exact | (floor + error == 0) & (decrement == 0)) & (
        model.least >= (eps / tol) ** 2
    )
    if problem.task.optimizer is not None:  # which may never get down to the rounding
        size = 12 * floor / eps**2
        steady = (
            abs(model.step) <= tol * abs(point.x) + 30 * eps * jnp.sqrt(size) / model.scale
        )
        is_tight = jnp.maximum(model.spread / problem.size, decrement) <= tol**2 * size
        passes |= steady.all() & is_tight & (model.least >= (eps / tol) ** 2)
    passes &= model.is_solved & (tol > 0)

    is_slow = (decrement <= error) & (decrement > old.lowest_decrement / _FAST) & (tol > 0)
    gives_up = (idle_epochs >= _TO_GIVE_UP) & (tol > 0)
    no = jnp.array(False)
    found = run_if(
        passes | gives_up | is_audit_due,
        lambda _: audit(problem, point, survey, error, passes),
        Audit(*[no] * len(Audit._fields)),
    )
    passes &= ~found.is_bent
    stops = passes | gives_up | found.is_tail & (tol > 0) & is_near
    is_rounding = is_near | (decrement <= _NEAR_FLOOR**2 * floor)
    is_weak = model.least < jnp.maximum(resolution(eps), (eps / DEFAULT_TOL) ** 2)
    status = first_that_holds(
        [
            (found.is_no_mean, Status.not_a_mean),
            (stops & found.is_saddle & ~found.keeps_falling, Status.saddle),
            (stops & (found.is_tail | found.recedes), Status.no_minimum),
            (passes & found.is_ridge, Status.ill_conditioned),
            (passes, Status.converged),
            (found.keeps_falling & (tol > 0), Status.no_minimum),
            (gives_up & found.is_coarse, Status.precision),
            (gives_up & is_weak & ~is_near, Status.ill_conditioned),
            (gives_up & is_rounding & model.is_solved, Status.precision),
            (gives_up, Status.stalled),
        ],
        counter() + Status.max_epochs.value,
    )
    return Verdict(
        status=status,
        # An optimizer of the user's goes on, as one that trains with BatchNorm must.
        is_final=stops | (found.is_no_mean & (problem.task.optimizer is None)),
        distance=jnp.where(model.is_solved, jnp.sqrt(decrement / error), jnp.nan),
        goal=_NEAR_FLOOR * jnp.maximum(tol**2 * model.spread, floor),
        lowest_value=jnp.minimum(old.lowest_value, point.value),
        lowest_decrement=jnp.where(gains, decrement, old.lowest_decrement),
        idle_epochs=idle_epochs,
        slow_epochs=increment(old.slow_epochs, is_slow),
    )
