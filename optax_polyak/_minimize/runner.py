"""Runs the loop: from the host in short calls, or inside the caller's trace in one."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree
from optax_polyak._minimize import loop
from optax_polyak._minimize.compiler import compiled_loop
from optax_polyak._minimize.problem import Inputs, Task
from optax_polyak._minimize.progress import ProgressBar
from optax_polyak._minimize.result import History
from optax_polyak._variance_reduction.wrapper import SVRGState

_SECONDS_PER_CALL = 0.2  # between returns to the host: about the work that Ctrl-C loses
_MAX_EPOCHS_PER_CALL = 64
_SMALL_DATA_ENTRIES = 2**25  # up to here, compiling takes longer than solving

_traced_loop = jax.jit(loop.run_epochs, static_argnums=(0, 1))


@jax.custom_jvp
def refuse_derivatives(x: Tree) -> Tree:
    return x


@refuse_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "`minimize` cannot be differentiated. Pass it jax.lax.stop_gradient of its inputs; "
        "one Newton step from its result, under jax.grad, then gives the implicit gradient."
    )


def _history(
    task: Task, inputs: Inputs, carry: loop.Carry, records: Any, dtype: Any
) -> History:
    data = inputs.data
    per_step = data.batch_size * (1 + len(find_states(carry.state.opt_state, SVRGState)))
    if task.optimizer is None and data.steps_per_epoch == 1:
        per_step = 0
    evaluations = records.epoch.astype(dtype) * data.steps_per_epoch * per_step
    evaluations += records.passes.astype(dtype) * data.num_rows
    return History._make([*records[:-1], evaluations])


def run_in_trace(
    task: Task, inputs: Inputs, carry: loop.Carry, epochs: int, tol: Any
) -> tuple[loop.Carry, History]:
    limits = np.array([epochs + 1, epochs], np.int32)
    carry, records = _traced_loop(task, epochs + 1, inputs, carry, limits, tol)
    history = _history(task, inputs, carry, records, records.loss.dtype)
    evaluations = jnp.where(history.epoch < 0, jnp.nan, history.gradient_evaluations)
    return carry, history._replace(gradient_evaluations=evaluations)


def run_on_host(
    task: Task, inputs: Inputs, carry: loop.Carry, epochs: int, tol: float, bar: ProgressBar
) -> tuple[loop.Carry, History, bool]:
    """Calls the loop until it is done, and says whether Ctrl-C came first."""
    data = inputs.data
    is_small = (
        data.num_rows * data.row_entries <= _SMALL_DATA_ENTRIES and not data.is_sparse
    )
    run_epochs = compiled_loop(is_small and data.has_light_steps, data.has_light_steps)
    # One name holds the run so far, so that an interrupt cannot split it.
    so_far = carry, loop.Record._make(np.zeros(0, np.int32) for _ in loop.Record._fields)
    # Processes must make the same calls, so they cannot each go by their own clock.
    by_clock = jax.process_count() == 1
    wanted, done, interrupted = 2, False, False
    try:
        while not done and (left := epochs + 1 - len(so_far[1].epoch)):
            started = time.perf_counter()
            limits = np.array([min(wanted, left), epochs], np.int32)
            carry, block = run_epochs(
                task, _MAX_EPOCHS_PER_CALL, inputs, so_far[0], limits, tol
            )
            block, done = jax.device_get((block, carry.verdict.is_final))
            count = int((block.epoch >= 0).sum())
            block = loop.Record._make(x[:count] for x in block)
            so_far = carry, jax.tree.map(np.append, so_far[1], block)
            bar.update(len(so_far[1].epoch) - 1, so_far[1].loss[-1])
            if by_clock:
                wanted = int(count * _SECONDS_PER_CALL / (time.perf_counter() - started))
                wanted = min(max(wanted, 1), _MAX_EPOCHS_PER_CALL)
    except KeyboardInterrupt:
        interrupted = True
    return so_far[0], _history(task, inputs, *so_far, np.int64), interrupted
