"""The host side of `minimize`: its arguments, the calls into the loop, the result."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._auto_svrg.optimizer import AutoSVRGState, auto_svrg
from optax_polyak._base.keys import key_data
from optax_polyak._base.settings import check_optional, check_settings
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, same_shapes
from optax_polyak._minimize import loop
from optax_polyak._minimize.compiler import compiled_loop
from optax_polyak._minimize.dataset import Dataset, prepare
from optax_polyak._minimize.progress import ProgressBar
from optax_polyak._minimize.verdict import DEFAULT_TOL, Status, judge
from optax_polyak._transforms.chunked_gradients import Loss
from optax_polyak._transforms.projection import check_projection
from optax_polyak._variance_reduction.coin import periodic_refresh
from optax_polyak._variance_reduction.wrapper import SVRGState

_SECONDS_PER_CALL = 0.2  # between returns to the host: about the work that Ctrl-C loses


class History(NamedTuple):
    """NumPy arrays with one entry for the starting point and one for each epoch."""

    epoch: np.ndarray
    loss: np.ndarray  # on all the data
    grad_norm: np.ndarray
    learning_rate: np.ndarray  # NaN if the optimizer's state has none
    num_skipped: np.ndarray
    gradient_evaluations: np.ndarray  # rows, with those for snapshots and full gradients


class MinimizeResult(NamedTuple):
    """What `minimize` returns. Only the status "converged" means success."""

    params: Tree
    state: loop.MinimizeState
    history: History
    status: Status
    message: str

    @property
    def opt_state(self) -> optax.OptState:
        """The optimizer's own part of `state`, for a training loop of your own."""
        return self.state.opt_state


@functools.cache
def _default_optimizer(period: int, constrained: bool) -> optax.GradientTransformation:
    """Cached, because the compiled loop is looked up by its optimizer."""
    free = not constrained
    return auto_svrg(periodic_refresh(period), precondition=free, accelerate=free)


def _automatic_sharding(tree: Tree) -> tuple[Tree, Any]:
    """`tree` with explicit mesh axes made automatic, and the context to compute it in.

    Drawing rows from a sharded axis has no one explicit sharding, so XLA chooses.
    """
    context: Any = contextlib.nullcontext

    def convert(leaf: Any) -> Any:
        nonlocal context
        sharding = getattr(leaf, "sharding", None)
        if not isinstance(sharding, jax.NamedSharding):
            return leaf
        mesh: Any = sharding.mesh
        automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
        mesh = jax.sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=automatic)
        context = functools.partial(jax.set_mesh, mesh)
        return jax.device_put(leaf, jax.NamedSharding(mesh, sharding.spec))

    return jax.tree.map(convert, tree), context()


def _check_problem(loss: Any, params: Tree, optimizer: Any) -> None:
    if not callable(loss):
        raise TypeError("`loss` must be a function: loss(params, batch).")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("`optimizer` must be built first, as in polyak.adasps().")
    leaves = jax.tree.leaves(params)
    if not leaves or not all(
        jnp.issubdtype(jnp.result_type(x), jnp.inexact) for x in leaves
    ):
        raise TypeError("`params` must hold floating-point numbers: write 0.0, not 0.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError("`minimize` compiles its own loop: call it outside jit and vmap.")


def _check_state(task: loop.Task, params: Tree, state: Any) -> None:
    if state is None and task.projection is None:
        return
    expected = jax.eval_shape(task.optimizer.init, params)
    if state is not None:
        given = state.opt_state if isinstance(state, loop.MinimizeState) else state
        if not same_shapes(given, expected):
            raise ValueError(
                "`state` does not fit this optimizer and these parameters: pass those of "
                "the run that made it, or leave it out."
            )
    if task.projection is not None:
        check_projection(task.projection)
        for part in find_states(expected, AutoSVRGState):
            if part.scales is not None or part.secants is not None:
                raise ValueError(
                    "With a projection auto_svrg would settle on a wrong point: give it "
                    "precondition=False and accelerate=False."
                )


def _history(records: loop.Record, data: Dataset, opt_state: optax.OptState) -> History:
    per_step = data.batch_size * (1 + len(find_states(opt_state, SVRGState)))
    evaluations = records.epoch.astype(np.int64) * data.steps_per_epoch * per_step
    evaluations += records.num_refreshes.astype(np.int64) * data.num_rows
    return History._make([*records[:-1], evaluations])


def _run(
    task: loop.Task,
    data: Dataset,
    carry: loop.Carry,
    epochs: int,
    tol: float,
    bar: ProgressBar,
) -> tuple[loop.Carry, loop.Record, bool]:
    """Calls the loop until it is done or interrupted, and says which."""
    # One name holds the run so far, so that an interrupt cannot split it.
    so_far = carry, loop.Record._make(np.zeros(0, np.int32) for _ in loop.Record._fields)
    # Processes must make the same calls, so they cannot each go by their own clock.
    by_clock = jax.process_count() == 1
    wanted, done = 2, False
    run_epochs = compiled_loop(data.is_small, data.has_light_steps)
    try:
        while not done and (left := epochs + 1 - len(so_far[1].epoch)):
            started = time.perf_counter()
            carry, block, count = run_epochs(task, data, so_far[0], min(wanted, left), tol)
            block, count, done = jax.device_get((block, count, carry.done))
            so_far = (
                carry,
                jax.tree.map(
                    np.append, so_far[1], loop.Record._make(x[:count] for x in block)
                ),
            )
            bar.update(len(so_far[1].epoch) - 1, so_far[1].loss[-1])
            if by_clock:
                wanted = int(count * _SECONDS_PER_CALL / (time.perf_counter() - started))
                wanted = min(max(wanted, 1), loop.MAX_EPOCHS_PER_CALL)
    except KeyboardInterrupt:
        return *so_far, True
    return *so_far, False


def minimize(
    loss: Loss,
    params: Tree,
    data: Tree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    batch_size: int | None = None,
    max_epochs: int = 100,
    tol: float = DEFAULT_TOL,
    key: chex.PRNGKey | None = None,
    projection: Callable[[Tree], Tree] | None = None,
    average: bool = False,
    progress: bool | None = None,
    state: Any = None,
) -> MinimizeResult:
    """Minimizes a mean over data, in a compiled loop. Ctrl-C returns the work so far.

    A second call with the same `loss`, `optimizer` and `projection` objects and the same
    shapes compiles nothing.

    Args:
        loss: loss(params, batch), a mean over the batch's leading axis.
        params: The starting point, any pytree.
        data: A pytree of arrays, sharded or not, and SciPy sparse matrices. In a batch a
            sparse matrix offers `X @ w`, `X.shape` and `X.toarray()`.
        optimizer: Any Optax optimizer. None is `auto_svrg`, refreshed every epoch.
        batch_size: Rows in a step; an epoch is ⌈n / batch_size⌉ steps. None chooses it
            from the problem's size.
        max_epochs: The most epochs that this call runs.
        tol: Stops when the full gradient's norm is this fraction of its first value.
            With 0, only a loss that stays non-finite ends the run early.
        key: The PRNG key for the batches. None is key 0, or that of `state`.
        projection: Applied to the start and after each step; see `project`.
        average: Reports and returns the averaged iterate.
        progress: Shows a bar on standard error. None shows it on long runs; False also
            silences the message of a failed run.
        state: The `state` of an earlier result, to resume from along with its `params`,
            or a state of `optimizer`.

    Returns:
        A `MinimizeResult`. Its `status` is "converged", "max_epochs", "skipped" (most of
        the last epoch's steps were), "diverged" or "interrupted"; `message` explains it.

    Example:
        >>> X = jnp.stack([jnp.ones(100), jnp.arange(100.0)], axis=1)
        >>> loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
        >>> result = polyak.minimize(loss, jnp.zeros(2), (X, X @ jnp.array([30.0, 2.0])))
        >>> result.status, result.params.round().tolist()
        ('converged', [30.0, 2.0])
    """
    _check_problem(loss, params, optimizer)
    check_settings(max_epochs=max_epochs, tol=tol)
    check_optional(batch_size=batch_size)
    is_resumed = isinstance(state, loop.MinimizeState)
    key = state.sampling_key if is_resumed and key is None else key_data(key)

    (params, data, state, key), context = _automatic_sharding((params, data, state, key))
    with context:
        dataset = prepare(data, batch_size, sum(map(np.size, jax.tree.leaves(params))))
        if optimizer is None:
            optimizer = _default_optimizer(dataset.steps_per_epoch, projection is not None)
        task = loop.Task(loss, optimizer, projection, bool(average))
        _check_state(task, params, state)
        bar = ProgressBar(int(max_epochs), progress)
        carry = loop.begin(task, params, state, key, is_resumed)
        carry, records, interrupted = _run(
            task, dataset, carry, int(max_epochs), float(tol), bar
        )
        params = loop.reported_point(carry.iterate, carry.state)

    status: Status = "interrupted"
    message = "Interrupted. To go on, pass the result's `params` and `state`."
    if not interrupted:
        status, message = judge(carry, records, tol, dataset.steps_per_epoch)
    bar.close(None if status in ("converged", "max_epochs") else message)
    return MinimizeResult(
        carry.best if status == "diverged" else params,
        carry.state,
        _history(records, dataset, carry.state.opt_state),
        status,
        message,
    )
