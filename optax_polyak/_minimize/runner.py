"""Runs the loop: from the host in short calls, or inside the caller's trace in one."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.sharding import on_automatic_axes
from optax_polyak._base.trees import Tree
from optax_polyak._minimize import loop, messages
from optax_polyak._minimize.methods.interface import Method
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.progress import ProgressBar
from optax_polyak._minimize.result import History, MinimizeResult, MinimizeState, Status
from optax_polyak._minimize.tracing.programs import call_compiled

_SECONDS_PER_CALL = 0.2  # between returns to the host: about the work that Ctrl-C loses
_MAX_EPOCHS_PER_CALL = 64


@jax.custom_jvp
def _refuse_derivatives(x: Tree) -> Tree:
    return x


@_refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "`minimize` cannot be differentiated. Pass it jax.lax.stop_gradient of its inputs; "
        "one Newton step from its result, under jax.grad, then gives the implicit gradient."
    )


def _history(
    problem: Problem,
    method: Method,
    epochs: Any,
    records: loop.Record,
    missing: Any,
    dtype: Any,
) -> History:
    """`missing` stands for a learning rate, and `dtype` is that of the evaluations."""
    rate, num_skipped, passes = records.counts
    evaluations = epochs.astype(dtype) * method.rows_per_epoch(problem)
    evaluations += passes.astype(dtype) * problem.data.num_rows
    rate = missing if rate is None else rate
    return History(epochs, records.loss, records.grad_norm, rate, num_skipped, evaluations)


@on_automatic_axes
def _run_in_trace(
    problem: Problem,
    method: Method,
    settings: loop.Settings,
    carry: loop.Carry,
    *,
    length: int,
    padding: float,
) -> tuple[loop.Carry, History]:
    carry, records = loop.run(problem, method, settings, carry, length, length=length)
    indices = jnp.arange(length, dtype=jnp.int32)
    missing = jnp.full_like(records.loss, padding)
    epochs = settings.first_epoch + indices
    history = _history(problem, method, epochs, records, missing, missing.dtype)

    def pad(column: jax.Array) -> jax.Array:
        filler = -1 if column.dtype == jnp.int32 else padding
        return jnp.where(indices < carry.num_records, column, filler)

    return carry, History(*map(pad, history))


def _run_on_host(
    problem: Problem,
    method: Method,
    settings: loop.Settings,
    carry: loop.Carry,
    bar: ProgressBar,
) -> tuple[loop.Carry, History, bool]:
    """Calls the loop until it is done, and says whether Ctrl-C came first."""
    like = loop.Record(
        carry.first_grad_norm, carry.first_grad_norm, method.counts(carry.state)
    )
    # One name holds the run so far, so that an interrupt cannot split it.
    so_far = carry, jax.tree.map(lambda x: np.zeros(0, x.dtype), like)
    # Processes must make the same calls, so the length of a call cannot depend on each
    # one's clock.
    by_clock = jax.process_count() == 1
    wanted, is_final, interrupted = 2, False, False
    run = functools.partial(call_compiled, loop.run, problem, method, settings)
    try:
        while not is_final and (left := int(settings.max_epochs) + 1 - len(so_far[1].loss)):
            started, count = time.perf_counter(), np.int32(min(wanted, left))
            carry, block = run(so_far[0], count, length=_MAX_EPOCHS_PER_CALL)
            block, total, is_final = jax.device_get(
                (block, carry.num_records, carry.progress.is_final)
            )
            records = jax.tree.map(
                lambda a, b, n=total: np.append(a, b)[:n], so_far[1], block
            )
            so_far = carry, records
            bar.update(total - 1, records.loss[-1])
            if by_clock:
                wanted = int(count * _SECONDS_PER_CALL / (time.perf_counter() - started))
                wanted = min(max(wanted, 1), _MAX_EPOCHS_PER_CALL)
    except KeyboardInterrupt:
        interrupted = True
    carry, records = so_far
    epochs = int(settings.first_epoch) + np.arange(len(records.loss), dtype=np.int32)
    missing = np.full_like(records.loss, np.nan)
    return carry, _history(problem, method, epochs, records, missing, np.int64), interrupted


def _describe(
    problem: Problem, method: Method, carry: loop.Carry, history: History
) -> tuple[Status, str, bool]:
    """The status, its message, and whether that is printed by default."""
    status, distance = Status(int(carry.progress.status)), float(carry.progress.distance)
    diagnosis = method.diagnose(carry.state, history, float(carry.first_grad_norm))
    dtype = problem.layout.coarsest_dtype
    message = messages.explain(status, history, distance, dtype, diagnosis)
    is_fine = status == Status.converged or (status == Status.max_epochs and not diagnosis)
    return status, message, not is_fine


def _is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def solve(
    problem: Problem,
    method: Method,
    params: Tree,
    stored: MinimizeState,
    *,
    is_new: bool,
    max_epochs: int,
    tol: Any,
    progress: bool | None,
) -> tuple[MinimizeResult, bool]:
    """The result, and whether it is a failure whose message should be shown."""
    if _is_traced(inputs := (problem, method, params, stored, tol)):
        problem, method, params, stored, tol = _refuse_derivatives(inputs)
    settings = loop.Settings(stored.epoch, np.int32(max_epochs), stored.sampling_key, tol)
    carry = call_compiled(loop.start, problem, method, params, stored, is_new=is_new)
    if _is_traced((carry, inputs)):
        carry, history = call_compiled(
            _run_in_trace,
            problem,
            method,
            settings,
            carry,
            length=max_epochs + 1,
            # That option would raise at a NaN.
            padding=np.inf if jax.config.values["jax_debug_nans"] else np.nan,
        )
        params, stored = call_compiled(loop.finish, problem, method, stored, carry)
        return MinimizeResult(params, stored, history, carry.progress.status, None), False

    bar = ProgressBar(max_epochs, progress)
    carry, history, was_interrupted = _run_on_host(problem, method, settings, carry, bar)
    bar.close()
    params, stored = call_compiled(loop.finish, problem, method, stored, carry)
    status, message, has_failed = Status.interrupted, messages.INTERRUPTED, True
    if not was_interrupted:
        status, message, has_failed = _describe(problem, method, carry, history)
    return MinimizeResult(params, stored, history, status.name, message), has_failed
