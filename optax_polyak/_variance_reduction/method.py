"""What a step rule gives the variance-reduction wrapper, and what it is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from optax_polyak._base.scalars import Scalar
from optax_polyak._base.trees import Tree, add_scale, all_finite, cast_like, subtract


class Snapshot(NamedTuple):
    point: Tree  # w
    full_grad: Tree  # ∇f(w)


class Sample(NamedTuple):
    """One batch's loss and gradients."""

    params: Tree  # x
    value: Scalar | None  # f_i(x)
    grad: Tree  # ∇f_i(x)
    snapshot_grad: Tree  # ∇f_i(w)
    loss: Callable[[Tree], jax.Array]  # f_i
    extra_args: dict[str, Any]  # the keywords that f_i does not take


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
    extra_full_gradients: int = 0  # that `refresh` evaluates the first time


def observe_estimate(state: Any, sample: Sample, snapshot: Snapshot) -> Any:
    """The variance-reduced gradient, and whether it is finite."""
    change = subtract(sample.grad, sample.snapshot_grad)
    estimate = add_scale(change, 1, snapshot.full_grad)
    return estimate, all_finite(estimate)


def gradient_estimate(estimate: Tree, outcome: Outcome) -> Tree:
    """`estimate`, or the full gradient at the first step, which had no earlier snapshot."""
    full_grad = cast_like(outcome.snapshot.full_grad, estimate)
    return optax.tree.where(outcome.is_first, full_grad, estimate)
