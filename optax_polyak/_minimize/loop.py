"""The compiled part of `minimize`: evaluate the iterate, test it, record it, and step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.branching import anywhere, run_if
from optax_polyak._base.scalars import counter, positive_or
from optax_polyak._base.sharding import on_automatic_axes
from optax_polyak._base.trees import Tree, cast_like, norm
from optax_polyak._minimize.methods.interface import Counts, Method
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.result import MinimizeState
from optax_polyak._minimize.stopping.termination import Epoch, Progress

_CHECK_PERIOD = 8  # epochs


class Record(NamedTuple):
    """The run at one iterate."""

    loss: Any
    grad_norm: Any
    counts: Counts


class Carry(NamedTuple):
    state: Any  # the method's, at the last record
    next_state: Any  # an epoch later
    progress: Progress
    first_grad_norm: jax.Array
    num_records: jax.Array


class Settings(NamedTuple):
    first_epoch: Any
    max_epochs: Any
    key: Any
    tol: Any


@on_automatic_axes
def start(
    problem: Problem, method: Method, params: Tree, stored: MinimizeState, *, is_new: bool
) -> Carry:
    params, dtype = cast_like(params, params), problem.layout.dtype
    state = method.start(
        problem, problem.term.project(params) if is_new else params, stored
    )
    first_grad_norm = jnp.asarray(stored.first_grad_norm, dtype)
    return Carry(state, state, Progress.start(dtype), first_grad_norm, counter())


def _take_epoch(
    problem: Problem, method: Method, settings: Settings, old: Carry, index: jax.Array
) -> tuple[Carry, Record]:
    """Every record is evaluated here alone, so a resumed run repeats an unbroken one."""
    point = problem.evaluate(method.iterate(problem, old.next_state))
    grad_norm = norm(problem.term.residual(point), point.x.dtype)
    is_last = index == settings.max_epochs
    epoch = Epoch(
        number=settings.first_epoch + index,
        key=settings.key,
        tol=jnp.asarray(settings.tol, point.x.dtype),
        first_grad_norm=positive_or(old.first_grad_norm, positive_or(grad_norm, 0)),
        is_check_due=is_last | ((index % _CHECK_PERIOD == 0) & (index > 0)),
    )
    state, progress, work = method.stop(problem, old.next_state, point, epoch, old.progress)
    next_state = run_if(
        ~(progress.is_final | is_last),
        lambda state: method.step(problem, state, point, epoch, work),
        state,
    )
    new = Carry(state, next_state, progress, epoch.first_grad_norm, old.num_records + 1)
    return new, Record(point.value, grad_norm, method.counts(state))


@on_automatic_axes
def run(
    problem: Problem,
    method: Method,
    settings: Settings,
    carry: Carry,
    count: Any,
    *,
    length: int,
) -> tuple[Carry, Record]:
    """Makes up to `count` records, and returns them padded with zeros to `length`."""
    done = carry.num_records

    # The index is apart from the carry so that, under `vmap`, all members share it.
    def goes_on(loop: tuple[jax.Array, Carry, Record]) -> jax.Array:
        return (loop[0] < count) & anywhere(~loop[1].progress.is_final)

    def iterate(loop: tuple[jax.Array, Carry, Record]) -> tuple[jax.Array, Carry, Record]:
        index, old, records = loop
        new, record = _take_epoch(problem, method, settings, old, done + index)
        records = jax.tree.map(lambda column, x: column.at[index].set(x), records, record)
        return index + 1, optax.tree.where(old.progress.is_final, old, new), records

    value = carry.first_grad_norm
    like = Record(value, value, method.counts(carry.state))
    records = jax.tree.map(lambda x: jnp.zeros(length, x.dtype), like)
    return jax.lax.while_loop(goes_on, iterate, (counter(), carry, records))[1:]


@on_automatic_axes
def finish(
    problem: Problem, method: Method, stored: MinimizeState, carry: Carry
) -> tuple[Tree, MinimizeState]:
    epoch = stored.epoch + jnp.maximum(carry.num_records - 1, 0)
    stored = stored._replace(epoch=epoch, first_grad_norm=carry.first_grad_norm)
    return method.finish(problem, carry.state, stored, carry.progress)
