"""The compiled part of `minimize`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.keys import key_at
from optax_polyak._base.scalars import counter, positive_or
from optax_polyak._base.skipping import skip_counters
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    norm,
    scalar_dtype,
    subtract,
    widen,
)
from optax_polyak._minimize.dataset import Dataset
from optax_polyak._transforms.averaging import average_iterates
from optax_polyak._transforms.chunked_gradients import Loss, value_and_grad
from optax_polyak._transforms.projection import project
from optax_polyak._variance_reduction.wrapper import SVRGState, refresh_due

MAX_EPOCHS_PER_CALL = 64
PATIENCE = 3  # epochs that an optimizer gets to recover from a non-finite loss
_MAX_IDLE_STEPS = 100  # skipped in whole epochs, before the run is given up


class MinimizeState(NamedTuple):
    """What `minimize` resumes from."""

    opt_state: optax.OptState
    averaging: Any  # with `average=True`: the last iterate and the average's state
    sampling_key: jax.Array  # raw key data
    epoch: jax.Array
    first_grad_norm: jax.Array  # what `tol` is relative to; 0 until known


class Record(NamedTuple):
    """The run after one epoch."""

    epoch: Any
    loss: Any
    grad_norm: Any
    learning_rate: Any
    num_skipped: Any
    num_refreshes: Any


class Carry(NamedTuple):
    iterate: Tree
    state: MinimizeState
    step: jax.Array  # within the epoch; negative before the first evaluation
    full_grad: Tree  # at the reported point
    best: Tree
    best_loss: jax.Array
    skipped_value: jax.Array  # the batch loss of the last skipped step
    last_num_skipped: jax.Array
    idle_epochs: jax.Array
    bad_epochs: jax.Array
    done: jax.Array


@dataclasses.dataclass(frozen=True)
class Task:
    """All that the compiled code depends on, besides shapes."""

    loss: Loss
    optimizer: optax.GradientTransformation
    projection: Callable[[Tree], Tree] | None
    average: bool

    # By identity, since a loss can be an unhashable callable, such as a module; bound
    # methods are new objects each time, but compare equal.
    def _identity(self) -> tuple[Any, ...]:
        def identity(part: Any) -> Any:
            try:
                hash(part)
            except TypeError:
                return id(part)
            return part

        return *map(identity, (self.loss, self.optimizer, self.projection)), self.average

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self._identity() == other._identity()


def reported_point(iterate: Tree, state: MinimizeState) -> Tree:
    if state.averaging is None:
        return iterate
    return cast_like(state.averaging[1].average, iterate)


def _num_skipped(opt_state: optax.OptState) -> jax.Array:
    return next(iter(skip_counters(opt_state)), counter())


@functools.partial(jax.jit, static_argnums=0)
def begin(task: Task, params: Tree, state: Any, key: jax.Array, is_resumed: Any) -> Carry:
    """`state` is None, an optimizer's state or a `MinimizeState`."""
    params = cast_like(params, params)
    dtype = scalar_dtype(params)
    if task.projection is not None:
        projected = cast_like(task.projection(params), params)
        params = optax.tree.where(is_resumed, params, projected)
    if not isinstance(state, MinimizeState):
        opt_state = task.optimizer.init(params) if state is None else state
        state = MinimizeState(opt_state, None, key, counter(), jnp.zeros([], dtype))
    averaging = None
    if task.average:
        averaging = state.averaging or (params, average_iterates().init(params))
        params = averaging[0]
    return Carry(
        iterate=params,
        state=cast_like(*[state._replace(averaging=averaging, sampling_key=key)] * 2),
        step=counter() - 1,
        full_grad=optax.tree.zeros_like(params),
        best=params,
        best_loss=jnp.array(jnp.inf, dtype),
        skipped_value=jnp.zeros([], dtype),
        last_num_skipped=_num_skipped(state.opt_state),
        idle_epochs=counter(),
        bad_epochs=counter(),
        done=jnp.array(False),
    )


def _take_steps(task: Task, data: Dataset, carry: Carry) -> Carry:
    """Steps until the epoch ends or the optimizer wants a new full gradient.

    The loop's one full gradient then serves both the optimizer and the history.
    """
    optimizer = optax.with_extra_args_support(task.optimizer)
    drawn = data.draw(key_at(carry.state.sampling_key, carry.state.epoch, "batches"))

    def should_step(inner: Any) -> jax.Array:
        step, _, state, _ = inner
        stale = refresh_due(state.opt_state) & (step > carry.step) & (not task.average)
        return (step >= 0) & (step < data.steps_per_epoch) & ~stale

    def take_step(inner: Any) -> Any:
        step, params, state, skipped_value = inner
        batch = data.batch(drawn[step])
        value, grad = value_and_grad(task.loss)(params, batch)

        def full_grad_fn(point: Tree) -> Tree:
            if point is params and not task.average:
                return carry.full_grad
            return data.value_and_grad(task.loss, point)[1]

        extra = {"value": value, "grad": grad, "value_fn": lambda p: task.loss(p, batch)}
        if find_states(state.opt_state, SVRGState):  # Optax's searches would refuse it
            extra["full_grad_fn"] = full_grad_fn
        updates, opt_state = optimizer.update(grad, state.opt_state, params, **extra)
        if task.projection is not None:
            updates, _ = project(task.projection).update(updates, (), params)
        moved = optax.apply_updates(params, updates)
        averaging = None
        if task.average:
            averaging = (
                moved,
                average_iterates().update(updates, state.averaging[1], params)[1],
            )
        skipped = _num_skipped(opt_state) > _num_skipped(state.opt_state)
        return (
            step + 1,
            moved,
            cast_like(state._replace(opt_state=opt_state, averaging=averaging), state),
            jnp.where(skipped, value.astype(skipped_value.dtype), skipped_value),
        )

    step, iterate, state, skipped_value = jax.lax.while_loop(
        should_step,
        take_step,
        (carry.step, carry.iterate, carry.state, carry.skipped_value),
    )
    return carry._replace(
        step=step, iterate=iterate, state=state, skipped_value=skipped_value
    )


def _stationarity(task: Task, point: Tree, grad: Tree, dtype: Any) -> jax.Array:
    """The gradient's norm; under a projection, that of the gradient mapping."""
    grad_norm = norm(grad, dtype)
    if task.projection is None:
        return grad_norm
    length = 0.1 * positive_or(norm(point, dtype), 1) / positive_or(grad_norm, 1)
    target = task.projection(add_scale(point, -length, grad))
    return norm(subtract(widen(point), target), dtype) / length


def _record(opt_state: optax.OptState, epoch: Any, loss: Any, grad_norm: Any) -> Record:
    # The last match is the innermost: `inject_hyperparams` lists its settings first.
    rates = optax.tree.get_all_with_path(
        opt_state, "learning_rate", lambda _, x: isinstance(x, jax.Array) and not x.ndim
    )
    rate = jnp.real(rates[-1][1]) if rates else jnp.nan
    refreshes = (part.num_refreshes for part in find_states(opt_state, SVRGState))
    return Record(
        epoch,
        loss,
        grad_norm,
        jnp.asarray(rate, loss.dtype),
        _num_skipped(opt_state),
        sum(refreshes, counter()),
    )


def _evaluate(
    task: Task, data: Dataset, carry: Carry, tol: Any
) -> tuple[Carry, Record, Any]:
    """Takes the full gradient and, if an epoch has ended, decides whether to stop."""
    state, dtype = carry.state, carry.best_loss.dtype
    point = reported_point(carry.iterate, state)
    loss, full_grad = data.value_and_grad(task.loss, point)
    loss, grad_norm = loss.astype(dtype), _stationarity(task, point, full_grad, dtype)
    is_start, is_end = carry.step < 0, carry.step == data.steps_per_epoch
    record = _record(
        state.opt_state, state.epoch + is_end.astype(jnp.int32), loss, grad_norm
    )

    finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)
    first_grad_norm = positive_or(state.first_grad_norm, positive_or(grad_norm, 0))
    idle = record.num_skipped - carry.last_num_skipped >= data.steps_per_epoch
    idle_epochs = jnp.where(idle, carry.idle_epochs + 1, 0)
    bad_epochs = jnp.where(finite, 0, carry.bad_epochs + 1)
    converged = finite & (grad_norm <= jnp.asarray(tol, dtype) * first_grad_norm)
    stuck = idle_epochs >= -(-_MAX_IDLE_STEPS // data.steps_per_epoch)
    improved = finite & (loss < carry.best_loss)
    closed = carry._replace(
        state=state._replace(epoch=record.epoch, first_grad_norm=first_grad_norm),
        step=counter(),
        best=optax.tree.where(improved, point, carry.best),
        best_loss=jnp.where(improved, loss, carry.best_loss),
        last_num_skipped=record.num_skipped,
        idle_epochs=idle_epochs,
        bad_epochs=bad_epochs,
        done=((tol > 0) & (converged | stuck)) | (bad_epochs >= PATIENCE),
    )
    closes = is_start | is_end
    carry = jax.tree.map(
        lambda a, b: a if a is b else jnp.where(closes, a, b), closed, carry
    )
    return carry._replace(full_grad=full_grad), record, closes


def run_epochs(
    task: Task, data: Dataset, carry: Carry, num_records: Any, tol: Any
) -> tuple[Carry, Record, jax.Array]:
    """Runs until it has that many records or is done; returns them and their number."""

    def segment(loop: Any) -> Any:
        carry, records, count = loop
        carry, record, closes = _evaluate(task, data, _take_steps(task, data, carry), tol)
        records = jax.tree.map(lambda column, x: column.at[count].set(x), records, record)
        return carry, records, count + closes.astype(jnp.int32)

    blank = _record(carry.state.opt_state, counter(), carry.best_loss, carry.best_loss)
    records = jax.tree.map(lambda x: jnp.zeros(MAX_EPOCHS_PER_CALL, x.dtype), blank)
    return jax.lax.while_loop(
        lambda loop: (loop[2] < num_records) & ~loop[0].done,
        segment,
        (carry, records, counter()),
    )
