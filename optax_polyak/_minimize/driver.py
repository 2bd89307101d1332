"""`minimize` itself: its arguments and their checks."""

import sys
from collections.abc import Callable
from typing import Any

import chex
import numpy as np
import optax

from optax_polyak._base.keys import key_data
from optax_polyak._base.settings import check_optional, check_settings, concrete
from optax_polyak._base.sharding import automatic_context
from optax_polyak._base.trees import Tree
from optax_polyak._minimize import runner
from optax_polyak._minimize.inputs.dataset import default_batch_size
from optax_polyak._minimize.inputs.loss import bind
from optax_polyak._minimize.inputs.modules import split_params
from optax_polyak._minimize.options import Options
from optax_polyak._minimize.penalty import on_fitted, with_ridge
from optax_polyak._minimize.result import MinimizeResult, MinimizeState, Status
from optax_polyak._minimize.stopping.criteria import DEFAULT_TOL
from optax_polyak._minimize.vectors import Layout
from optax_polyak._wrappers.penalties import L1, L2
from optax_polyak._wrappers.projection import check_projection


def _check_call(
    loss: Any, optimizer: Any, projection: Any, average: bool, penalty: Any
) -> None:
    if not callable(loss):
        raise TypeError("`loss` must be a function: loss(params, batch).")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError("`optimizer` must be built first, as in polyak.adasps().")
    if projection is not None:
        check_projection(projection)
    if isinstance(penalty, L1) and (projection is not None or average):
        name = "average" if average else "projection"
        raise ValueError(f"`l1` cannot go with `{name}`, which undoes it: leave one out.")


def _stored_state(state: Any, key: chex.PRNGKey | None, dtype: np.dtype) -> MinimizeState:
    """`state` is None, an optimizer's state or a `MinimizeState`."""
    if not isinstance(state, MinimizeState):
        zeros: list[Any] = [np.int32(0), np.zeros([], dtype)]
        return MinimizeState(state, None, key_data(key), *zeros)
    return state if key is None else state._replace(sampling_key=key_data(key))


def minimize(
    loss: Callable[..., Any],
    params: Tree,
    data: Tree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    args: Any = (),
    has_aux: bool = False,
    penalty: L1 | L2 | None = None,
    batch_size: int | None = None,
    max_epochs: int = 100,
    tol: float = DEFAULT_TOL,
    key: chex.PRNGKey | None = None,
    projection: Callable[[Tree], Tree] | None = None,
    average: bool = False,
    progress: bool | None = None,
    state: Any = None,
) -> MinimizeResult:
    """Minimizes a mean over data in a compiled loop, and says whether it converged.

    By default each epoch takes a Newton step, and then one pass of SVRG preconditioned by
    the same curvature. That method is our heuristic for smooth losses, with no proof.

    The status "converged" means that `params` is within a quarter of a standard error of a
    local minimum. If the fit is too exact to have a standard error, it means that the
    relative error is at most `tol`.

    It works under `jax.jit` and `jax.vmap`. A second call compiles nothing if only the
    values of `params`, `data`, `args` and the penalty differ. Ctrl-C returns the result of
    the finished epochs.

    Args:
        loss: ``loss(params, batch, *args)``, a mean over the batch's leading axis.
        params: The starting point: any pytree of floats, or an Equinox or NNX module.
        data: A pytree of arrays, sharded or not, pandas objects and SciPy sparse matrices.
            In a batch, a sparse matrix supports ``X @ w``, ``X.shape`` and ``X.toarray()``.
        optimizer: Any Optax optimizer. None is the default method, or `auto_svrg` if there
            is a `projection` or `average`.
        args: Further arguments of the loss. Numbers in them are traced, as by `jit`.
        has_aux: Whether the loss returns (loss, aux). The aux is dropped.
        penalty: `l1` or `l2`, which is added to the loss. With `l1`, an `optimizer` takes
            the steps of `proximal`.
        batch_size: The rows in a step. An epoch is ⌈n / batch_size⌉ steps. None chooses it
            from the problem's size.
        max_epochs: The most epochs that this call runs.
        tol: The run stops when the full gradient is this fraction of a typical row's, both
            in the norm of the inverse Hessian. With 0, it runs every epoch that it can.
        key: The PRNG key for the batches. None is key 0, or that of `state`.
        projection: Applied to the start and after each step, as by `project`.
        average: Whether to report and return the averaged iterate.
        progress: Whether to show a bar on standard error. None shows it on long runs. False
            also silences the message of a failed run.
        state: The `state` of an earlier result, to resume from along with its `params`, or
            a state of `optimizer`.

    Returns:
        A `MinimizeResult`. Unless its `status` is "converged", its `message` says what
        happened and what to do.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> X = jnp.stack([jnp.ones(100), jnp.arange(100.0)], axis=1)
        >>> loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
        >>> result = polyak.minimize(loss, jnp.zeros(2), (X, X @ jnp.array([30.0, 2.0])))
        >>> result.status, result.params.round().tolist()
        ('converged', [30.0, 2.0])

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.

        Nocedal and Wright, Numerical Optimization, second edition, Springer, 2006.
    """
    _check_call(loss, optimizer, projection, average, penalty)
    check_settings(max_epochs=max_epochs, tol=tol)
    check_optional(batch_size=batch_size)
    fitted, split = split_params(params)
    layout, is_fitted = Layout.of(fitted), [leaf is None for leaf in split.rest]
    if penalty is not None:
        penalty = on_fitted(penalty, fitted, is_fitted, params)
    lasso, ridge = (penalty, None) if isinstance(penalty, L1) else (None, penalty)
    options = Options(optimizer, projection, lasso, bool(average), bool(concrete(tol) != 0))
    stored = _stored_state(state, key, layout.dtype)

    def choose_batch_size(num_rows: int, row_entries: float) -> int:
        if batch_size is not None:
            return int(batch_size)
        if options.wants_one_batch(num_rows):
            return num_rows
        return default_batch_size(num_rows, row_entries, layout.size)

    def fit(choose_batch_size: Callable[[int, float], int]) -> tuple[MinimizeResult, bool]:
        bound, dataset = bind(loss, has_aux, args, fitted, split, data, choose_batch_size)
        bound = bound if ridge is None else with_ridge(bound, ridge)
        with automatic_context():
            problem, method, state_now = options.trace(
                bound, dataset, layout, stored.opt_state
            )
        return runner.solve(
            problem,
            method,
            fitted,
            stored._replace(opt_state=state_now),
            is_new=not isinstance(state, MinimizeState),
            max_epochs=int(max_epochs),
            tol=tol if concrete(tol) is None else float(tol),
            progress=progress,
        )

    result, has_failed = fit(choose_batch_size)
    if has_failed and result.status == Status.not_a_mean.name and optimizer is None:
        result, has_failed = fit(lambda num_rows, _: num_rows)
    if has_failed and progress is not False:
        print(f"minimize: {result.message}", file=sys.stderr)
    return result._replace(params=split.merge(result.params))
