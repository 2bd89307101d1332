"""Gradient accumulation that also averages the loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, devices, settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.descent import parts_of
from optax_polyak._base.leaves import Trained, stand_ins
from optax_polyak._base.readout import shown
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    all_finite,
    cast_like,
    fill_shapes,
    scalar_dtype,
    subtract,
    widen,
    zero_unless,
)

_NEEDS_THE_BATCH = (
    "`accumulate` cannot serve an optimizer that evaluates `value_fn`, which would see one "
    "micro-batch: give it the large batch's loss from polyak.chunked_value_and_grad."
)


class Means(NamedTuple):
    """Of the arguments of `update`. Those that are not given stay 0."""

    updates: Tree
    grad: Tree
    value: Any
    f_min: Any


class AccumulationState(NamedTuple):
    num_seen: jax.Array  # micro-batches since the last step
    num_finite: jax.Array  # those of them that are in the means
    num_dropped: jax.Array  # in the whole run
    means: Means
    inner_state: optax.OptState


class SkipCountState(NamedTuple):
    """Gives `num_skipped` to an optimizer that shows none."""

    num_skipped: jax.Array
    inner_state: optax.OptState


def _counting_skips(opt: Any) -> optax.GradientTransformationExtraArgs:
    def init(params: Tree) -> optax.OptState:
        state = opt.init(params)
        has_count = shown(state, "num_skipped") is not None
        return state if has_count else SkipCountState(counter(), state)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        if not isinstance(state, SkipCountState):
            return opt.update(updates, state, params, **extra)
        updates, inner_state = opt.update(updates, state.inner_state, params, **extra)
        return updates, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _skipped(state: Any) -> optax.OptState:
    """Inside a chain the skip is not counted. `num_dropped` still shows it."""
    if not hasattr(state, "num_skipped"):
        return state
    return state._replace(num_skipped=increment(state.num_skipped))


def _refuse(*arguments: Any, **keywords: Any) -> Any:
    raise ValueError(_NEEDS_THE_BATCH)


def accumulate(
    inner: optax.GradientTransformation, every_k: Scalar
) -> optax.GradientTransformationExtraArgs:
    r"""Takes one step of `inner` for every k micro-batches, as on their union.

    It averages the gradients, as `optax.MultiSteps` does, and also the keywords `value`,
    `grad` and `f_min`. Other keywords are those of the last micro-batch. `inner` runs only
    at every k-th call, and the other calls return zero updates. A micro-batch that is not
    finite is left out of the means, and counted in the state's `num_dropped`.

    The micro-batches must be of one size. The state holds two copies of the parameters.

    Args:
        inner: An optimizer that does not evaluate `value_fn`: a Polyak rule, `auto_adamw`,
            or one of Optax's. For the others, use `chunked_value_and_grad`.
        every_k: The number of micro-batches in a step.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.accumulate(polyak.sps(1.0), every_k=2), jnp.array(0.0)
        >>> first, state = opt.update(x + 1, opt.init(x), value=3.0)
        >>> second, state = opt.update(x + 3, state, value=5.0)
        >>> float(first), float(second)
        (0.0, -2.0)
    """
    arguments.check_optimizer(inner=inner)
    settings.check_settings(every_k=every_k)
    opt, parts = _counting_skips(optax.with_extra_args_support(inner)), parts_of(inner)

    def init(params: Tree) -> AccumulationState:
        if parts and "value_fn" in parts.all_needs:
            raise ValueError(_NEEDS_THE_BATCH)
        params = fill_shapes(stand_ins(params))
        state, dtype = opt.init(params), scalar_dtype(params)
        trees = (optax.tree.zeros_like(widen(params)) for _ in range(2))
        means = Means(next(trees), next(trees), jnp.zeros([], dtype), jnp.zeros([], dtype))
        state = AccumulationState(counter(), counter(), counter(), means, state)
        return devices.vary(state, devices.varying(params))

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        trained = Trained.of(init, updates, state, params)
        if parts:  # Our optimizers get the mean of the loss's own gradients too.
            needs, has_penalty = parts.all_needs, parts.prox is not None
            batch = Batch.of(trained, extra, needs, parts.axis_name, 0, has_penalty)
            extra = batch.keywords | {"grad": batch.grad}
        else:
            extra = trained.keywords(extra)
        updates = trained.select(updates)
        if extra.get("value_fn") is not None and extra.get("grad") is None:
            extra = extra | {"grad": updates}
        given = {k: extra[k] for k in Means._fields if extra.get(k) is not None}
        for name in given.keys() - {"grad"}:
            arguments.real_scalar(given[name], f"`{name}`")
        given["updates"] = updates
        is_finite, dtype = all_finite(given), state.means.value.dtype
        count = increment(state.num_finite, is_finite)

        def running_mean(mean: Tree, term: Tree) -> Tree:
            change = zero_unless(is_finite, subtract(cast_like(term, mean), mean))
            return add_scale(mean, 1 / jnp.maximum(count, 1).astype(dtype), change)

        state = AccumulationState(
            state.num_seen + 1,
            count,
            increment(state.num_dropped, ~is_finite),
            state.means._replace(
                **{k: running_mean(getattr(state.means, k), x) for k, x in given.items()}
            ),
            state.inner_state,
        )
        if extra.get("value_fn") is not None:
            extra["value_fn"] = _refuse

        def step(carry: tuple[Tree, AccumulationState]) -> tuple[Tree, AccumulationState]:
            old = carry[1]
            means = {k: getattr(old.means, k) for k in given}
            mean = cast_like(means.pop("updates"), updates)
            moves, new = opt.update(mean, old.inner_state, params, **extra | means)
            new = cast_like(new, old.inner_state)
            new = optax.tree.where(count > 0, new, _skipped(old.inner_state))
            return cast_like(
                zero_unless(count > 0, trained.select(moves)), updates
            ), AccumulationState(
                counter(), counter(), old.num_dropped, optax.tree.zeros_like(old.means), new
            )

        is_due = state.num_seen >= scalar(every_k, jnp.int32)
        zeros = optax.tree.zeros_like(cast_like(updates, updates))
        moves, state = run_if(is_due, step, (zeros, state))
        return trained.as_updates(moves), state

    return optax.GradientTransformationExtraArgs(init, update)
