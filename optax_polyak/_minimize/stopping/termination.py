"""The stopping test: it builds the model, and turns criteria and probes into a status."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.branching import run_if
from optax_polyak._base.scalars import counter, increment
from optax_polyak._minimize.curvature import dense, low_rank
from optax_polyak._minimize.curvature.model import Model, first_order
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.result import Status
from optax_polyak._minimize.stopping import criteria, probes
from optax_polyak._minimize.vectors import Point, scramble

_FAST = 10  # by which an epoch near the minimum divides the decrement, with a good Hessian


class Epoch(NamedTuple):
    """What the loop tells a method."""

    number: jax.Array  # since the first call, if this one resumes
    key: jax.Array  # raw key data, the same in all epochs
    tol: jax.Array
    first_grad_norm: jax.Array
    is_check_due: jax.Array  # the probes run even if nothing else calls for them


class Progress(NamedTuple):
    """What the run would report if it ended here, and what the test remembers."""

    status: jax.Array
    is_final: jax.Array
    distance: jax.Array  # to the minimum, in standard errors; infinite if not known
    lowest_value: jax.Array
    lowest_decrement: jax.Array
    idle_epochs: jax.Array  # in a row, without progress
    slow_epochs: jax.Array  # near the minimum; each enlarges the Hessian's sample

    @classmethod
    def start(cls, dtype: np.dtype) -> "Progress":
        inf, status = jnp.array(jnp.inf, dtype), counter() + Status.max_epochs.value
        return cls(status, jnp.array(False), inf, inf, inf, counter(), counter())


def build_model(problem: Problem, point: Point, epoch: Epoch, progress: Progress) -> Model:
    word = scramble(scramble(epoch.key[0] + epoch.number.astype(jnp.uint32)) ^ epoch.key[1])
    first_row = jax.lax.rem(word, np.uint32(problem.data.num_rows)).astype(jnp.int32)
    first = first_order(problem, point, first_row)
    if problem.has_dense_hessian:
        return dense.build(problem, first, progress.slow_epochs)
    threshold = functools.partial(
        criteria.largest_stationary_decrement, epoch.tol, first.eps
    )
    return low_rank.build(problem, first, threshold)


def _classify(
    problem: Problem,
    model: Model,
    tol: jax.Array,
    stationary: jax.Array,
    stalled: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The status, and whether it ends the run."""
    found = probes.take_probes(problem, model, stationary)
    is_minimum = stationary & ~probes.is_in_curved_valley(model, found)
    is_near = criteria.is_within_sampling_error(model, tol)
    is_rounding = criteria.is_near_rounding_floor(model)
    is_plateau = probes.is_on_plateau(model, found)
    is_unbounded = (tol > 0) & probes.is_unbounded_below(model, found)
    is_weak = ~criteria.is_well_conditioned(model, criteria.DEFAULT_TOL)
    stops = is_minimum | stalled | ((tol > 0) & is_plateau & is_near)
    cases = [
        (probes.depends_on_batching(model, found), Status.not_a_mean),
        (stops & probes.is_saddle(model, found) & ~is_unbounded, Status.saddle),
        (stops & is_plateau, Status.no_minimum),
        (stops & probes.has_minimum_at_infinity(model, found), Status.no_minimum),
        (stops & probes.has_saturated_parameter(model, found), Status.no_minimum),
        (is_minimum & probes.is_on_ridge(model, found), Status.ill_conditioned),
        (is_minimum, Status.converged),
        (is_unbounded, Status.no_minimum),
        (stalled & probes.has_coarse_products(model, found), Status.precision),
        (stalled & is_weak & ~is_near, Status.ill_conditioned),
        (stalled & (is_near | is_rounding) & model.is_solved, Status.precision),
        (stalled, Status.stalled),
    ]
    statuses = [np.int32(status) for _, status in cases]
    return jnp.select([case[0] for case in cases], statuses, Status.max_epochs.value), stops


def check(
    problem: Problem, model: Model, epoch: Epoch, old: Progress, may_idle: jax.Array
) -> Progress:
    """`may_idle` says that an epoch without progress means that none is left to make."""
    tol, decrement, error = epoch.tol, model.decrement, model.standard_error
    progressed = criteria.has_progressed(model, old.lowest_value, old.lowest_decrement)
    idle_epochs = jnp.where(may_idle & ~progressed, old.idle_epochs + 1, 0)
    stationary = (tol > 0) & criteria.is_stationary(model, tol, idle_epochs)
    stalled = (tol > 0) & criteria.has_stalled(idle_epochs)
    status, is_final = run_if(
        stationary | stalled | epoch.is_check_due,
        lambda _: _classify(problem, model, tol, stationary, stalled),
        (counter() + Status.max_epochs.value, jnp.array(False)),
    )
    is_slow = (tol > 0) & (decrement <= error) & (decrement > old.lowest_decrement / _FAST)
    is_known = model.is_solved & (error > 0)
    return Progress(
        status=status,
        is_final=is_final,
        distance=jnp.where(is_known, jnp.sqrt(abs(decrement) / error), jnp.inf),
        lowest_value=jnp.minimum(old.lowest_value, model.first.point.value),
        lowest_decrement=jnp.where(progressed, decrement, old.lowest_decrement),
        idle_epochs=idle_epochs,
        slow_epochs=increment(old.slow_epochs, is_slow),
    )
