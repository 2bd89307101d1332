"""An epoch of any Optax optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.alarm import muted
from optax_polyak._base.keys import key_at
from optax_polyak._base.scalars import counter
from optax_polyak._base.skipping import skip_counters
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, cast_like
from optax_polyak._minimize.problem import Point, Problem
from optax_polyak._minimize.result import MinimizeState
from optax_polyak._transforms.averaging import average_iterates
from optax_polyak._transforms.chunked_gradients import value_and_grad
from optax_polyak._transforms.projection import project
from optax_polyak._variance_reduction.wrapper import SVRGState, refresh_due


def num_skipped(opt_state: optax.OptState) -> jax.Array:
    return next(iter(skip_counters(opt_state)), counter())


class _Epoch(NamedTuple):
    step: jax.Array
    params: Tree
    state: MinimizeState
    skipped_value: jax.Array  # the batch loss of the last skipped step


def _take_step(problem: Problem, old: _Epoch, batch: Tree, full_grad: Tree) -> _Epoch:
    """`full_grad` is that at `old.params` whenever the optimizer asks for it there."""
    task, loss, (step, params, state, skipped_value) = problem.task, problem.tree_loss, old
    assert task.optimizer is not None
    value, grad = value_and_grad(loss)(params, batch)

    def full_grad_fn(point: Tree) -> Tree:
        if point is params and not task.average:
            return full_grad
        return problem.data.value_and_grad(loss, point)[1]

    extra = {"value": value, "grad": grad, "value_fn": lambda p: loss(p, batch)}
    if find_states(state.opt_state, SVRGState):  # Optax's searches would refuse it
        extra["full_grad_fn"] = full_grad_fn
    optimizer = optax.with_extra_args_support(task.optimizer)
    with muted():
        updates, opt_state = optimizer.update(grad, state.opt_state, params, **extra)
    if task.projection is not None:
        updates, _ = project(task.projection).update(updates, (), params)
    moved, averaging = optax.apply_updates(params, updates), None
    if task.average:
        averaging = moved, average_iterates().update(updates, state.averaging[1], params)[1]
    skipped = num_skipped(opt_state) > num_skipped(state.opt_state)
    return _Epoch(
        step + 1,
        moved,
        cast_like(state._replace(opt_state=opt_state, averaging=averaging), state),
        jnp.where(skipped, value.astype(skipped_value.dtype), skipped_value),
    )


def advance(
    problem: Problem,
    point: Point,
    state: MinimizeState,
    skipped_value: jax.Array,
    is_first: jax.Array,
) -> tuple[Point, MinimizeState, jax.Array]:
    """The reported point after an epoch, with the state and the last skipped loss.

    The steps pause whenever the optimizer wants a full gradient, so that one piece of code
    gives it, and the history's. If `is_first`, it only evaluates the start.
    """
    task, data = problem.task, problem.data
    drawn = data.draw(key_at(state.sampling_key, state.epoch, "batches"))

    def take_steps(outer: tuple[_Epoch, Point, Any]) -> tuple[_Epoch, Point, Any]:
        start, full_grad = outer[0], problem.unflatten(outer[1].grad)

        def should_step(now: _Epoch) -> jax.Array:
            is_stale = refresh_due(now.state.opt_state) & (now.step > start.step)
            return (now.step < data.steps_per_epoch) & ~(is_stale & (not task.average))

        end = jax.lax.while_loop(
            should_step,
            lambda now: _take_step(problem, now, data.batch(drawn[now.step]), full_grad),
            start,
        )
        params = end.params
        if task.average:
            params = cast_like(end.state.averaging[1].average, params)
        return end, problem.at(problem.flatten(params)), end.step == data.steps_per_epoch

    params = state.averaging[0] if task.average else problem.unflatten(point.x)
    step = jnp.where(is_first, data.steps_per_epoch, counter())
    start = _Epoch(step, params, state, skipped_value), point, jnp.array(False)
    end, point, _ = jax.lax.while_loop(lambda outer: ~outer[2], take_steps, start)
    return point, end.state, end.skipped_value
