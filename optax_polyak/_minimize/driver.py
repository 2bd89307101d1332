"""`minimize` itself: its arguments, the choice of a method, and the result."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._auto_svrg.optimizer import AutoSVRGState, auto_svrg
from optax_polyak._base.fingerprint import Fingerprint, detached, hashable
from optax_polyak._base.keys import key_data
from optax_polyak._base.settings import check_optional, check_settings
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, same_shapes
from optax_polyak._minimize import loop, runner
from optax_polyak._minimize.inputs.dataset import default_batch_size
from optax_polyak._minimize.inputs.loss import bind
from optax_polyak._minimize.inputs.modules import split_params
from optax_polyak._minimize.inputs.sharding import automatic_sharding
from optax_polyak._minimize.methods.newton_svrg import MAX_ROWS_FOR_ONE_BATCH
from optax_polyak._minimize.penalty import L1, strengths
from optax_polyak._minimize.problem import Inputs, Task
from optax_polyak._minimize.progress import ProgressBar
from optax_polyak._minimize.result import MinimizeResult, MinimizeState, Status
from optax_polyak._minimize.verdict.judge import DEFAULT_TOL
from optax_polyak._minimize.verdict.messages import explain
from optax_polyak._transforms.projection import check_projection
from optax_polyak._variance_reduction.coin import periodic_refresh


@functools.cache
def _first_order(period: int, constrained: bool) -> optax.GradientTransformation:
    """The default under a projection or an average. Compiled code is looked up by it."""
    free = not constrained
    return auto_svrg(periodic_refresh(period), precondition=free, accelerate=free)


def _check_call(
    loss: Any, optimizer: Any, projection: Any, average: bool, penalty: Any
) -> None:
    if not callable(loss):
        raise TypeError("`loss` must be a function: loss(params, batch).")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("`optimizer` must be built first, as in polyak.adasps().")
    if projection is not None:
        check_projection(projection)
    conflicts = {
        "optimizer": (optimizer is not None, "its steps are not proximal"),
        "projection": (projection is not None, "the two steps would undo each other"),
        "average": (average, "a mean of iterates has no exact zeros"),
    }
    for name, (is_given, reason) in conflicts.items():
        if penalty is not None and is_given:
            raise ValueError(
                f"`penalty` cannot go with `{name}`, since {reason}: leave one of them out."
            )


def _check_state(task: Task, params: Tree, state: Any) -> None:
    if state is None and task.projection is None:
        return
    expected = jax.eval_shape(functools.partial(loop.initial_state, task), params)
    if state is not None:
        given = state.opt_state if isinstance(state, MinimizeState) else state
        if not same_shapes(given, expected):
            raise ValueError(
                "`state` does not fit this optimizer and these parameters: pass those of "
                "the run that made it, or leave it out."
            )
    if task.projection is not None:
        for part in find_states(expected, AutoSVRGState):
            if part.scales is not None or part.secants is not None:
                raise ValueError(
                    "With a projection auto_svrg would settle on a wrong point: give it "
                    "precondition=False and accelerate=False."
                )


def _is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def minimize(
    loss: Callable[..., Any],
    params: Tree,
    data: Tree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    args: Any = (),
    has_aux: bool = False,
    penalty: L1 | None = None,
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

    "converged" means that `params` is within a quarter of a standard error of a local
    minimum or, where the fit is too exact to have one, right to the relative error `tol`.

    It works under `jax.jit` and `jax.vmap`. A second call compiles nothing if only the
    values of `params`, `data`, `args` and the penalty differ.

    Args:
        loss: loss(params, batch, *args), a mean over the batch's leading axis.
        params: The starting point: any pytree of floats, or an Equinox or NNX module.
        data: A pytree of arrays, sharded or not, pandas objects and SciPy sparse matrices.
            In a batch a sparse matrix offers `X @ w`, `X.shape` and `X.toarray()`.
        optimizer: Any Optax optimizer. None is SVRG with a preconditioner from the
            Hessian; with `projection` or `average`, it is `auto_svrg`.
        args: Further arguments of the loss. Numbers in them are traced, as by `jit`.
        has_aux: Whether the loss returns (loss, aux). The aux is dropped.
        penalty: `l1(strength)`, which is added to the loss.
        batch_size: Rows in a step; an epoch is ⌈n / batch_size⌉ steps. None chooses it
            from the problem's size.
        max_epochs: The most epochs that this call runs.
        tol: Stops when the full gradient is this fraction of a typical row's, with both
            measured by the curvature. With 0, it runs every epoch that it can.
        key: The PRNG key for the batches. None is key 0, or that of `state`.
        projection: Applied to the start and after each step; see `project`.
        average: Reports and returns the averaged iterate.
        progress: Shows a bar on standard error. None shows it on long runs; False also
            silences the message of a failed run.
        state: The `state` of an earlier result, to resume from along with its `params`,
            or a state of `optimizer`.

    Returns:
        A `MinimizeResult`. Unless its `status` is "converged", its `message` says what
        happened and what to do.

    Example:
        >>> X = jnp.stack([jnp.ones(100), jnp.arange(100.0)], axis=1)
        >>> loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
        >>> result = polyak.minimize(loss, jnp.zeros(2), (X, X @ jnp.array([30.0, 2.0])))
        >>> result.status, result.params.round().tolist()
        ('converged', [30.0, 2.0])
    """
    _check_call(loss, optimizer, projection, average, penalty)
    check_settings(max_epochs=max_epochs, tol=tol)
    check_optional(batch_size=batch_size)
    is_resumed = isinstance(state, MinimizeState)
    key = state.sampling_key if is_resumed and key is None else key_data(key)
    placed, context = automatic_sharding((params, data, args, state, key))
    params, data, args, state, key = placed
    fitted, split = split_params(params)
    is_fitted = [leaf is None for leaf in split.rest]
    strength = None if penalty is None else strengths(penalty, fitted, is_fitted, params)
    is_default = optimizer is None and projection is None and not average

    def choose_batch_size(num_rows: int, row_entries: float) -> int:
        if batch_size is not None:
            return int(batch_size)
        if is_default and num_rows <= MAX_ROWS_FOR_ONE_BATCH:
            return num_rows
        size = sum(map(np.size, jax.tree.leaves(fitted)))
        return default_batch_size(num_rows, row_entries, size)

    def fit(choose_batch_size: Callable[[int, float], int]) -> MinimizeResult:
        bound = bind(loss, has_aux, args, fitted, split, data, choose_batch_size)
        inputs, method = Inputs(bound.data, bound.extras, strength), optimizer
        if optimizer is None and not is_default:
            method = _first_order(bound.data.steps_per_epoch, projection is not None)
        tracers, keys = bound.tracers, [hashable(method)]
        if projection is not None:
            found = Fingerprint(projection, fitted)
            tracers, keys = tracers + found.tracers, [*keys, found.key]
        is_judged = is_default or _is_traced(tol) or bool(tol > 0)
        if tracers:  # code that holds another trace's values is of no use to a later call
            keys = [object()]
        project = None if projection is None else detached(projection)
        task = Task(bound.loss, method, project, tuple(keys), bool(average), is_judged)
        _check_state(task, fitted, state)

        start = fitted, state
        if _is_traced((inputs, start, tracers)):
            inputs, start, _ = runner.refuse_derivatives((inputs, start, tracers))
        carry = loop.begin(task, inputs, *start, key)
        if tracers or _is_traced((carry, inputs, tol)):
            carry, history = runner.run_in_trace(task, inputs, carry, int(max_epochs), tol)
            best, end, history = runner.refuse_derivatives(
                (carry.params, carry.state, history)
            )
            code = carry.verdict.status
            return MinimizeResult(split.merge(best), end, history, code, None)

        bar = ProgressBar(int(max_epochs), progress)
        carry, history, interrupted = runner.run_on_host(
            task, inputs, carry, int(max_epochs), float(tol), bar
        )
        status = Status.interrupted if interrupted else Status(int(carry.verdict.status))
        dtype = max(
            (x.dtype for x in jax.tree.leaves(carry.params)), key=lambda t: jnp.finfo(t).eps
        )
        message = explain(status, carry, history, bound.data.steps_per_epoch, dtype)
        if status == Status.not_a_mean and optimizer is None:
            bar.close(None)
            return fit(lambda num_rows, _: num_rows)
        bar.close(None if status in (Status.converged, Status.max_epochs) else message)
        return MinimizeResult(
            split.merge(carry.params), carry.state, history, status.name, message
        )

    with context():
        return fit(choose_batch_size)
