"""The one variance-reduction wrapper: the paper's Algorithm 1 without its step size."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import checks
from optax_polyak._base.trees import (
    Scalar,
    Sum,
    Tree,
    all_finite,
    cast_like,
    counter,
    increment,
)
from optax_polyak._variance_reduction.coin import (
    RefreshProb,
    draw_wait,
    key_at,
    key_data,
    probability,
    toss,
)


class Snapshot(NamedTuple):
    point: Tree  # w
    full_grad: Tree  # ∇f(w)


class SVRGState(NamedTuple):
    num_steps: jax.Array
    key: jax.Array  # raw key data
    wait: Sum
    refresh_due: jax.Array
    num_refreshes: jax.Array  # full gradients evaluated, the first included
    has_snapshot: jax.Array
    snapshot: Snapshot
    inner_state: Any


class Sample(NamedTuple):
    """What one batch shows."""

    params: Tree  # x
    value: Scalar | None  # f_i(x)
    grad: Tree  # ∇f_i(x)
    snapshot_grad: Tree  # ∇f_i(w)
    loss: Callable[[Tree], jax.Array]  # f_i
    extra_args: dict[str, Any]  # the keywords that f_i does not take


class Refresh(NamedTuple):
    """A won coin. Before the first one, `old` is a placeholder."""

    old: Snapshot
    new: Snapshot
    value: Scalar | None  # f_i at the new snapshot
    is_first: jax.Array
    key: jax.Array  # raw key data
    full_grad_fn: Callable[[Tree], Tree]


class Outcome(NamedTuple):
    """The wrapper's situation after the coin."""

    snapshot: Snapshot
    is_first: jax.Array  # the first snapshot was taken in this step
    usable: jax.Array  # the batch and any new full gradient were finite
    refresh_failed: jax.Array  # the batch was finite, and the full gradient was not
    num_steps: jax.Array  # this one included
    num_refreshes: jax.Array


class Method(NamedTuple):
    """A variance-reduced step rule, in the order that the wrapper calls it.

    All that needs the old snapshot happens in `observe`, before the coin, so that XLA
    can overwrite the snapshot in place.
    """

    init: Callable[[Tree], Any]
    # (state, sample, snapshot) -> (findings, whether they are finite)
    observe: Callable[[Any, Sample, Snapshot], tuple[Any, jax.Array]]
    # (state, sample, findings, outcome) -> (updates, state)
    step: Callable[[Any, Sample, Any, Outcome], tuple[Tree, Any]]
    # (state, refresh) -> (state, whether to keep the new snapshot)
    refresh: Callable[[Any, Refresh], tuple[Any, Any]] | None = None
    extra_full_gradients: int = 0  # that `refresh` evaluates the first time


@jax.custom_batching.custom_vmap
def _anywhere(condition: jax.Array) -> jax.Array:
    """The identity, but `any` over a vmapped axis, where it keeps a `cond` a branch."""
    return condition


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, condition: jax.Array) -> Any:
    return _anywhere(condition.any()), False


def run_if(condition: jax.Array, fn: Callable[[Tree], Tree], operand: Tree) -> Tree:
    """fn(operand) if `condition`, else `operand`; `fn` runs only if a result is used."""
    if not isinstance(condition, jax.core.Tracer):
        return fn(operand) if condition else operand
    return jax.lax.cond(
        _anywhere(condition),
        lambda old: optax.tree.where(condition, fn(old), old),
        lambda old: old,
        operand,
    )


def _checked(full_grad_fn: Any) -> Callable[[Tree], Tree]:
    def full_grad(params: Tree) -> Tree:
        grad = full_grad_fn(params)
        if jax.tree.map(jnp.shape, grad) != jax.tree.map(jnp.shape, params):
            raise ValueError(
                "`full_grad_fn` must return the gradient alone, shaped like the "
                "parameters: use jax.grad, not jax.value_and_grad."
            )
        return cast_like(grad, params)

    return full_grad


def variance_reduced(
    method: Method, refresh_prob: RefreshProb, key: jax.Array | None
) -> optax.GradientTransformationExtraArgs:
    if not callable(refresh_prob):
        checks.check_settings(refresh_prob=refresh_prob)
    key_data(key)

    def init(params: Tree) -> SVRGState:
        checks.check_unmasked(params)
        # A copy, so that parameters and state can be donated together.
        point = jax.tree.map(jnp.copy, cast_like(params, params))
        return SVRGState(
            num_steps=counter(),
            key=key_data(key),
            wait=Sum.zero(jnp.float32),
            refresh_due=jnp.array(True),
            num_refreshes=counter(),
            has_snapshot=jnp.array(False),
            snapshot=Snapshot(point, optax.tree.zeros_like(point)),
            inner_state=method.init(point),
        )

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        value_fn: Any = None,
        full_grad_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, SVRGState]:
        checks.require(params=params, value_fn=value_fn, full_grad_fn=full_grad_fn)
        extra_args.pop("grad", None)
        loss, extra_args = checks.bind_value_fn(value_fn, extra_args)
        full_grad_fn = _checked(full_grad_fn)
        snapshot_grad = optax.tree.conj(jax.grad(loss)(state.snapshot.point))
        sample = Sample(params, value, updates, snapshot_grad, loss, extra_args)
        findings, usable = method.observe(state.inner_state, sample, state.snapshot)
        if value is not None:
            usable &= jnp.isfinite(checks.real_scalar(value, "`value`"))
        is_first = ~state.has_snapshot

        def refresh(old: SVRGState) -> SVRGState:
            new = Snapshot(cast_like(params, old.snapshot.point), full_grad_fn(params))
            finite = keep = all_finite(new)
            inner_state = old.inner_state
            if method.refresh is not None:
                event = Refresh(old.snapshot, new, value, is_first, old.key, full_grad_fn)
                inner_state, accepted = method.refresh(inner_state, event)
                inner_state = optax.tree.where(finite, inner_state, old.inner_state)
                keep &= accepted
            num_refreshes = increment(old.num_refreshes)
            for _ in range(method.extra_full_gradients):
                num_refreshes = increment(num_refreshes, is_first)
            return old._replace(
                wait=draw_wait(key_at(old.key, old.num_steps, "coin")),
                refresh_due=~finite,
                num_refreshes=num_refreshes,
                has_snapshot=old.has_snapshot | keep,
                snapshot=optax.tree.where(keep, new, old.snapshot),
                inner_state=inner_state,
            )

        # A refresh that a bad batch or a bad full gradient prevents stays due.
        if method.refresh is None:
            bare = state._replace(inner_state=None)
            bare = run_if(state.refresh_due & usable, refresh, bare)
            state = bare._replace(inner_state=state.inner_state)
        else:
            state = run_if(state.refresh_due & usable, refresh, state)

        count = increment(state.num_steps)
        outcome = Outcome(
            snapshot=state.snapshot,
            is_first=is_first,
            usable=usable & ~state.refresh_due,
            refresh_failed=usable & state.refresh_due,
            num_steps=count,
            num_refreshes=state.num_refreshes,
        )
        step, inner_state = method.step(state.inner_state, sample, findings, outcome)
        # The next step's coin is tossed now, so that `refresh_due` can announce it.
        wait, won = toss(state.wait, probability(refresh_prob, increment(count)))
        return cast_like(step, updates), state._replace(
            num_steps=count,
            wait=wait,
            refresh_due=state.refresh_due | won,
            inner_state=inner_state,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def find_states(state: optax.OptState, kind: type) -> list[Any]:
    """The outermost parts of `state` that are of this type."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def refresh_due(state: optax.OptState) -> jax.Array:
    """Whether the next `update` will use `full_grad_fn`, at the parameters it is given.

    A host loop can ask this, stream the full gradient from its own loader, and pass
    `full_grad_fn=lambda _: that_gradient`. False without variance reduction.

    Example:
        >>> bool(polyak.refresh_due(polyak.auto_svrg(0.01).init(jnp.zeros(3))))
        True
    """
    flags = [part.refresh_due for part in find_states(state, SVRGState)]
    return functools.reduce(jnp.logical_or, flags) if flags else jnp.array(False)
