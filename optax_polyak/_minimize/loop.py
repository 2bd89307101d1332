"""The compiled part of `minimize`: an epoch, a survey of its end, a verdict, a record."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._auto_svrg.optimizer import auto_svrg
from optax_polyak._base.branching import anywhere, run_if
from optax_polyak._base.keys import scramble
from optax_polyak._base.scalars import counter, positive_or
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, cast_like, norm
from optax_polyak._minimize.curvature.survey import Survey, projected, slope_of, survey
from optax_polyak._minimize.methods import newton_svrg, optax_steps
from optax_polyak._minimize.problem import Inputs, Point, Problem, Task
from optax_polyak._minimize.result import MinimizeState, Status
from optax_polyak._minimize.verdict import health, judge
from optax_polyak._transforms.averaging import average_iterates
from optax_polyak._variance_reduction.wrapper import SVRGState


class Record(NamedTuple):
    """The run after one epoch."""

    epoch: Any
    loss: Any
    grad_norm: Any
    learning_rate: Any
    num_skipped: Any
    passes: Any  # over all the rows, besides those of the steps


class Carry(NamedTuple):
    params: Tree  # what the run would return
    point: Point
    state: MinimizeState
    plan: newton_svrg.Plan | None  # with the default method
    health: health.Health | None  # with an optimizer
    surveyed_norm: jax.Array  # of the gradient, at an optimizer's last survey
    verdict: judge.Verdict
    num_records: jax.Array


def initial_state(task: Task, params: Tree) -> optax.OptState:
    """The default method keeps nothing from one epoch to the next but its counts.

    It holds them in a state of `auto_svrg`, as stored results expect, and from which
    `auto_svrg` can go on.
    """
    return (task.optimizer or auto_svrg(1.0)).init(params)


@functools.partial(jax.jit, static_argnums=0)
def begin(task: Task, inputs: Inputs, params: Tree, state: Any, key: jax.Array) -> Carry:
    """`state` is None, an optimizer's state or a `MinimizeState`."""
    params = cast_like(params, params)
    problem = Problem(task, inputs, params)
    zero = jnp.zeros([], problem.dtype)
    if not isinstance(state, MinimizeState):
        if task.projection is not None:
            params = cast_like(task.projection(params), params)
        opt_state = initial_state(task, params) if state is None else state
        state = MinimizeState(opt_state, None, key, counter(), zero)
    averaging = None
    if task.average:
        averaging = state.averaging or (params, average_iterates().init(params))
    state = state._replace(averaging=averaging, sampling_key=key)
    x, is_default = problem.flatten(params), task.optimizer is None
    skipped = optax_steps.num_skipped(state.opt_state)
    return Carry(
        params=params,
        point=Point(x, zero, jnp.zeros_like(x)),
        state=cast_like(state, state),
        plan=newton_svrg.Plan.blank(problem) if is_default else None,
        health=None if is_default else health.Health.blank(x, skipped),
        surveyed_norm=zero + np.inf,
        verdict=judge.Verdict.blank(problem.dtype),
        num_records=counter(),
    )


def _record(
    state: MinimizeState, loss: Any, grad_norm: Any, more_passes: Any = 0
) -> Record:
    # The last match is the innermost: `inject_hyperparams` lists its settings first.
    rates = optax.tree.get_all_with_path(
        state.opt_state,
        "learning_rate",
        lambda _, x: isinstance(x, jax.Array) and not x.ndim,
    )
    rate = jnp.asarray(jnp.real(rates[-1][1]) if rates else jnp.nan, loss.dtype)
    refreshes = (part.num_refreshes for part in find_states(state.opt_state, SVRGState))
    skipped = optax_steps.num_skipped(state.opt_state)
    passes = sum(refreshes, counter()) + more_passes
    return Record(state.epoch, loss, grad_norm, rate, skipped, passes)


def _closed(
    state: MinimizeState, grad_norm: jax.Array, is_first: jax.Array
) -> MinimizeState:
    return state._replace(
        epoch=jnp.where(is_first, state.epoch, state.epoch + 1),
        first_grad_norm=positive_or(state.first_grad_norm, positive_or(grad_norm, 0)),
    )


def _survey(
    problem: Problem,
    point: Point,
    state: MinimizeState,
    epoch: Any,
    old: judge.Verdict,
    tol: jax.Array,
) -> Survey:
    key = state.sampling_key
    word = scramble(scramble(key[0] + epoch.astype(jnp.uint32)) ^ key[1])
    first_row = jax.lax.rem(word, np.uint32(problem.data.num_rows)).astype(jnp.int32)
    allowance = functools.partial(judge.allowance, problem, tol)
    return survey(problem, point, first_row, old.slow_epochs, allowance)


def _default_epoch(
    problem: Problem,
    carry: Carry,
    tol: jax.Array,
    is_first: jax.Array,
    is_last: jax.Array,
    is_due: jax.Array,
) -> tuple[Carry, Record]:
    assert carry.plan is not None
    data, state, counts = problem.data, carry.state, carry.state.opt_state

    def passes_of(plan: newton_svrg.Plan) -> jax.Array:
        return jnp.ceil(plan.rows / data.num_rows).astype(jnp.int32)

    point, passes, rate = newton_svrg.advance(problem, carry.point, carry.plan, is_first)
    residual = slope_of(problem, point)[0]
    grad_norm = norm(residual, problem.dtype)
    is_due &= carry.num_records >= judge.AUDIT_PERIOD

    def look(old: tuple[newton_svrg.Plan, judge.Verdict]) -> tuple[Any, judge.Verdict]:
        epoch = state.epoch + (~is_first).astype(jnp.int32)
        found = _survey(problem, point, state, epoch, old[1], tol)
        verdict = judge.judge(problem, point, found, old[1], tol, is_due)
        return newton_svrg.Plan.of(problem, found), verdict

    # No epoch follows the last one, so there the old metric may show that a survey is idle.
    is_far = carry.plan.metric.squared_norm(residual) > carry.verdict.goal
    verdict = carry.verdict._replace(distance=jnp.full_like(tol, np.nan))
    plan, verdict = run_if(~is_last | is_due | ~is_far, look, (carry.plan, verdict))
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(grad_norm)
    verdict = verdict._replace(
        status=jnp.where(is_finite, verdict.status, np.int32(Status.diverged)),
        is_final=verdict.is_final | ~is_finite,
    )
    # As a step size for the plain gradient: that along the stiffest direction, or less.
    rate = positive_or(rate / carry.plan.stiffness, 0)
    counted = counts._replace(
        num_steps=counts.num_steps + data.steps_per_epoch,
        num_refreshes=counts.num_refreshes + passes + passes_of(carry.plan),
        inner_state=counts.inner_state._replace(learning_rate=rate),
    )
    counts = jax.tree.map(
        lambda a, b: a if a is b else jnp.where(is_first, a, b), counts, counted
    )
    state = _closed(state._replace(opt_state=counts), grad_norm, is_first)
    params = problem.unflatten(point.x)
    carry = carry._replace(
        params=params, point=point, state=state, plan=plan, verdict=verdict
    )
    return carry, _record(
        state, point.value, grad_norm, jnp.where(verdict.is_final, passes_of(plan), 0)
    )


def _optimizer_epoch(
    problem: Problem,
    carry: Carry,
    tol: jax.Array,
    is_first: jax.Array,
    is_last: jax.Array,
    is_due: jax.Array,
) -> tuple[Carry, Record]:
    assert carry.health is not None
    point, state, skipped_value = optax_steps.advance(
        problem, carry.point, carry.state, carry.health.skipped_value, is_first
    )
    slope = point.grad if problem.task.projection is None else projected(problem, point)[0]
    grad_norm = norm(slope, problem.dtype)
    state = _closed(state, grad_norm, is_first)

    def judged(old: tuple[judge.Verdict, jax.Array]) -> tuple[judge.Verdict, jax.Array]:
        is_one_chunk = problem.data.chunk_size == problem.data.num_rows
        seen = problem.in_one_batch() if is_one_chunk else problem
        found = _survey(seen, point, state, state.epoch, old[0], tol)
        return judge.judge(seen, point, found, old[0], tol, is_due), grad_norm

    status = counter() + Status.max_epochs.value
    verdict, surveyed_norm = carry.verdict._replace(status=status), carry.surveyed_norm
    if problem.task.is_judged:  # a survey can cost several epochs, so it waits for news
        is_news = jnp.isfinite(point.value + grad_norm) & (
            is_due | (grad_norm <= surveyed_norm / 2)
        )
        verdict, surveyed_norm = run_if(is_news, judged, (verdict, surveyed_norm))
    record = _record(state, point.value, grad_norm)
    checked, status, is_final = health.check(
        carry.health._replace(skipped_value=skipped_value),
        point,
        grad_norm / positive_or(state.first_grad_norm, 1),
        record.num_skipped,
        problem.data.steps_per_epoch,
        verdict.status,
        tol,
        is_first,
    )
    verdict = verdict._replace(status=status, is_final=verdict.is_final | is_final)
    params = problem.unflatten(
        jnp.where(status == Status.diverged.value, checked.best, point.x)
    )
    return Carry(
        params, point, state, None, checked, surveyed_norm, verdict, carry.num_records
    ), record


def run_epochs(
    task: Task, length: int, inputs: Inputs, carry: Carry, limits: Any, tol: Any
) -> tuple[Carry, Record]:
    """Returns `length` records, padded after the end.

    `limits` holds the records to make in this call, and the run's `max_epochs`.
    """
    problem = Problem(task, inputs, carry.params)
    take_epoch = _default_epoch if task.optimizer is None else _optimizer_epoch
    tol, start = jnp.asarray(tol, problem.dtype), carry.num_records

    # The index is apart from the carry so that, under `vmap`, all members share it.
    def goes_on(loop: tuple[jax.Array, Carry, Record]) -> jax.Array:
        return (loop[0] < limits[0]) & anywhere(~loop[1].verdict.is_final)

    def iterate(loop: tuple[jax.Array, Carry, Record]) -> tuple[jax.Array, Carry, Record]:
        index, old, records = loop
        epochs = start + index
        is_last = epochs == limits[1]
        is_due = is_last | (epochs % judge.AUDIT_PERIOD == 0) & (epochs > 0)
        new, record = take_epoch(problem, old, tol, epochs == 0, is_last, is_due)
        more = jax.tree.map(lambda column, x: column.at[index].set(x), records, record)
        new, more = jax.tree.map(
            lambda a, b: a if a is b else jnp.where(old.verdict.is_final, a, b),
            (old, records),
            (new._replace(num_records=epochs + 1), more),
        )
        return index + 1, new, more

    blank = _record(carry.state, carry.point.value, carry.point.value)
    records = jax.tree.map(
        lambda x: jnp.full(length, -1 if x.dtype == jnp.int32 else np.nan, x.dtype), blank
    )
    return jax.lax.while_loop(goes_on, iterate, (counter(), carry, records))[1:]
