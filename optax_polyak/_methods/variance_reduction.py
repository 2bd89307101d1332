"""The snapshot w and its refreshes: the paper's Algorithm 1 without its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.branching import run_if
from optax_polyak._base.keys import key_at, key_data
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, positive_or, scalar
from optax_polyak._base.skipping import commit
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    all_finite,
    cast_like,
    fill_shapes,
    same_shapes,
    subtract,
    zero_unless,
)
from optax_polyak._methods import pipelines

RefreshProb: TypeAlias = Scalar | Callable[[Any], Any]
_HORIZON = 1024  # the steps over which a schedule of refreshes is averaged


class Snapshot(NamedTuple):
    point: Tree  # w
    full_grad: Tree  # ∇f(w)


class Sample(NamedTuple):
    """One batch's loss and gradients."""

    params: Tree  # x
    value: Scalar | None  # f_i(x)
    grad: Tree  # ∇f_i(x), plus any penalty that was added before in a chain
    loss_grad: Tree  # ∇f_i(x) alone
    snapshot_grad: Tree  # ∇f_i(w)
    loss: Callable[[Tree], jax.Array]  # f_i
    extra_args: dict[str, Any]  # the keywords that f_i does not take

    def unit(self, dtype: Any) -> jax.Array:
        """About the size of the loss. Squared gradients are divided by it, for range."""
        return positive_or(abs(scalar(1 if self.value is None else self.value, dtype)), 1)


class Refresh(NamedTuple):
    """A snapshot refresh. Before the first one, `old` is a placeholder."""

    old: Snapshot
    new: Snapshot
    value: Scalar | None  # f_i at the new snapshot
    is_first: jax.Array
    key: jax.Array  # raw key data
    full_grad_fn: Callable[[Tree], Tree]


class Outcome(NamedTuple):
    """The wrapper's state after any refresh in this step."""

    snapshot: Snapshot
    is_first: jax.Array  # the first snapshot was taken in this step
    usable: jax.Array  # the batch and any new full gradient were finite
    refresh_failed: jax.Array  # the batch was finite, and the full gradient was not
    num_steps: jax.Array  # this one included
    num_refreshes: jax.Array
    refresh_prob: RefreshProb

    def epoch_length(self, dtype: Any) -> jax.Array:
        """The mean number of steps between refreshes, with the expected as one of them."""
        expected = 1 / _mean_probability(self.refresh_prob).astype(dtype)
        steps = self.num_steps.astype(dtype) + expected
        return steps / (self.num_refreshes.astype(dtype) + 1)


class Method(NamedTuple):
    """A variance-reduced step rule, in the order that the wrapper calls it.

    All that needs the old snapshot happens in `observe`, before any refresh, so that XLA
    can overwrite the snapshot in place.
    """

    init: Callable[[Tree], Any]
    # (state, sample, snapshot) -> (findings, whether they are finite)
    observe: Callable[[Any, Sample, Snapshot], tuple[Any, jax.Array]]
    # (state, sample, findings, outcome) -> (updates, state)
    step: Callable[[Any, Sample, Any, Outcome], tuple[Tree, Any]]
    # (state, refresh) -> (state, whether to keep the new snapshot)
    refresh: Callable[[Any, Refresh], tuple[Any, Any]] | None = None
    probes: bool = False  # whether the first `refresh` evaluates one more full gradient


def observe_estimate(state: Any, sample: Sample, snapshot: Snapshot) -> Any:
    """The variance-reduced gradient, and whether it is finite."""
    change = subtract(sample.grad, sample.snapshot_grad)
    estimate = add_scale(change, 1, snapshot.full_grad)
    return estimate, all_finite(estimate)


def gradient_estimate(estimate: Tree, outcome: Outcome) -> Tree:
    """`estimate`, or the full gradient at the first step, which had no earlier snapshot."""
    full_grad = cast_like(outcome.snapshot.full_grad, estimate)
    return optax.tree.where(outcome.is_first, full_grad, estimate)


def unless_unusable(
    outcome: Outcome, updates: Tree, new: Any, old: Any
) -> tuple[Tree, Any]:
    """A batch or a full gradient that is not finite leaves a method's state as it was."""
    usable = outcome.usable
    return zero_unless(usable, updates), commit(usable, cast_like(new, old), old)


class SVRGState(NamedTuple):
    num_steps: jax.Array
    key: jax.Array  # raw key data
    wait: Sum
    refresh_due: jax.Array
    num_refreshes: jax.Array  # full gradients evaluated, the first included
    has_snapshot: jax.Array
    snapshot: Snapshot
    inner_state: Any


def _probability(refresh_prob: RefreshProb, count: Any) -> jax.Array:
    value = refresh_prob(count) if callable(refresh_prob) else refresh_prob
    return jnp.clip(scalar(value, jnp.float32), 0, 1)


def _mean_probability(refresh_prob: RefreshProb) -> jax.Array:
    """At the start of a run, and at least 1/_HORIZON."""
    counts = jnp.arange(1, (_HORIZON if callable(refresh_prob) else 1) + 1, dtype=jnp.int32)
    try:
        mean = jax.vmap(functools.partial(_probability, refresh_prob))(counts).mean()
    except jax.errors.JAXTypeError:  # a schedule in plain Python, outside `jit`
        mean = _probability(refresh_prob, counts[1])
    return jnp.maximum(mean, 1 / _HORIZON)


def _draw_wait(key: jax.Array) -> Sum:
    """One random draw that decides the step of the next refresh; see `_count_down`."""
    wait = jax.random.exponential(key, dtype=jnp.float32)
    return Sum(wait, jnp.zeros_like(wait))


def _count_down(wait: Sum, prob: jax.Array) -> tuple[Sum, jax.Array]:
    """Decides on a refresh with probability `prob`. Returns the wait left, and that.

    Each step takes −log(1 − p) off an exponential waiting time. That distribution has no
    memory, so the decisions are independent, yet only a refresh draws a random number.
    """
    wait = wait.add(jnp.maximum(jnp.log1p(-prob), -1e3))
    return wait, wait.total < 0


def _checked(full_grad_fn: Any) -> Callable[[Tree], Tree]:
    def full_grad(params: Tree) -> Tree:
        grad = full_grad_fn(params)
        if not same_shapes(grad, params):
            raise ValueError(
                "`full_grad_fn` must return the gradient alone, shaped like the "
                "parameters: use jax.grad, not jax.value_and_grad."
            )
        return cast_like(grad, params)

    return full_grad


def variance_reduced(
    method: Method, refresh_prob: RefreshProb, key: chex.PRNGKey | None
) -> optax.GradientTransformationExtraArgs:
    if not callable(refresh_prob):
        settings.check_settings(refresh_prob=refresh_prob)
    key_data(key)

    def init(params: Tree) -> SVRGState:
        arguments.check_unmasked(params)
        params = fill_shapes(params)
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
        grad: Tree = None,
        value_fn: Any = None,
        full_grad_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, SVRGState]:
        arguments.require(params=params, value_fn=value_fn, full_grad_fn=full_grad_fn)
        loss, extra_args = arguments.bind_value_fn(value_fn, extra_args)
        full_grad_fn = _checked(full_grad_fn)
        snapshot_grad = optax.tree.conj(jax.grad(loss)(state.snapshot.point))
        if grad is None:  # under `jit`, XLA reuses the caller's evaluation
            grad = optax.tree.conj(jax.grad(loss)(cast_like(params, state.snapshot.point)))
        given = pipelines.unclipped(updates, grad, params)
        sample = Sample(params, value, given, grad, snapshot_grad, loss, extra_args)
        findings, usable = method.observe(state.inner_state, sample, state.snapshot)
        if value is not None:
            usable &= jnp.isfinite(arguments.real_scalar(value, "`value`"))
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
            num_refreshes = increment(old.num_refreshes, is_first & method.probes)
            return old._replace(
                wait=_draw_wait(key_at(old.key, old.num_steps, "refresh")),
                refresh_due=~finite,
                num_refreshes=increment(num_refreshes),
                has_snapshot=old.has_snapshot | keep,
                snapshot=optax.tree.where(keep, new, old.snapshot),
                inner_state=inner_state,
            )

        # A refresh that a bad batch or a bad full gradient prevents stays due.
        # State that it leaves alone stays out of the branch, where XLA would copy it.
        passed = state if method.refresh else state._replace(inner_state=None)
        new = run_if(state.refresh_due & usable, refresh, passed)
        state = new if method.refresh else new._replace(inner_state=state.inner_state)

        if settings.concrete(is_first & state.has_snapshot):
            pipelines.warn_if_shortened(given, grad)
            point, full_grad = state.snapshot
            pipelines.warn_if_summed(loss, full_grad_fn, point, full_grad, grad)

        count = increment(state.num_steps)
        outcome = Outcome(
            snapshot=state.snapshot,
            is_first=is_first,
            usable=usable & ~state.refresh_due,
            refresh_failed=usable & state.refresh_due,
            num_steps=count,
            num_refreshes=state.num_refreshes,
            refresh_prob=refresh_prob,
        )
        step, inner_state = method.step(state.inner_state, sample, findings, outcome)
        # The next step's refresh is decided now, so that `refresh_due` can report it.
        wait, is_due = _count_down(state.wait, _probability(refresh_prob, increment(count)))
        return cast_like(step, updates), state._replace(
            num_steps=count,
            wait=wait,
            refresh_due=state.refresh_due | is_due,
            inner_state=inner_state,
        )

    return holding_other_leaves(optax.GradientTransformationExtraArgs(init, update))


def refresh_due(state: optax.OptState) -> jax.Array:
    """Whether the next `update` will call `full_grad_fn`.

    It is for data that does not fit on a device. A Python loop can ask before each step,
    compute the full gradient at the current parameters from its own loader, and pass
    ``full_grad_fn=lambda _: that_gradient``.

    Args:
        state: An optimizer's state, which may be that of a chain or a wrapper.

    Returns:
        A boolean array, which is False if the optimizer has no variance reduction.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> bool(polyak.refresh_due(polyak.auto_svrg(0.01).init(jnp.zeros(3))))
        True
    """
    flags = [part.refresh_due for part in find_states(state, SVRGState)]
    return functools.reduce(jnp.logical_or, flags) if flags else jnp.array(False)
