"""Skipping a step: a zero update, an unchanged state, and `num_skipped` one higher."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter
from optax_polyak._base.trees import Tree, cast_like, fill_shapes, scale, widen, zero_unless

State = TypeVar("State")


class SkipCountState(NamedTuple):
    """Gives `num_skipped` to an optimizer that has none."""

    num_skipped: jax.Array
    inner_state: optax.OptState


def skip_counters(state: optax.OptState) -> list[jax.Array]:
    return [count for _, count in optax.tree.get_all_with_path(state, "num_skipped")]


def commit(usable: Any, new: State, old: State) -> State:
    """`new` if the step is usable, and otherwise `old` with the skip counted."""

    def choose(path: tuple[Any, ...], new_leaf: Any, old_leaf: Any) -> Any:
        if path and getattr(path[-1], "name", None) == "num_skipped":
            old_leaf = optax.safe_increment(old_leaf)
        return old_leaf if new_leaf is old_leaf else jnp.where(usable, new_leaf, old_leaf)

    return jax.tree.map_with_path(choose, new, old)


def step_or_skip(
    usable: jax.Array, step_size: jax.Array, direction: Tree, new: State, old: State
) -> tuple[Tree, State]:
    """What a step-size rule returns: step_size · direction in the direction's dtype."""
    updates = cast_like(zero_unless(usable, scale(step_size, direction)), direction)
    return updates, commit(usable, new, old)


def counting_skips(
    inner: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """`inner`, with a `num_skipped` added only if its state lacks one."""

    def init(params: Tree) -> optax.OptState:
        state = inner.init(params)
        return state if skip_counters(state) else SkipCountState(counter(), state)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        if not isinstance(state, SkipCountState):
            return inner.update(updates, state, params, **extra)
        updates, inner_state = inner.update(updates, state.inner_state, params, **extra)
        return updates, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def skip_as_one(
    chain: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """Runs `chain` in float32 or wider, and skips all of it when its rule skips."""

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        # One below the largest count shows a skip even when the counter has saturated.
        count = skip_counters(state)[0]
        before = jnp.minimum(count, jnp.iinfo(jnp.int32).max - 1)
        unsaturated = optax.tree.set(state, num_skipped=before)
        step, new = chain.update(widen(updates), unsaturated, params, **extra)
        usable = skip_counters(new)[0] == before
        new = optax.tree.set(new, num_skipped=count)
        step = cast_like(zero_unless(usable, step), updates)
        return step, commit(usable, cast_like(new, state), state)

    return optax.GradientTransformationExtraArgs(
        lambda params: chain.init(widen(fill_shapes(params))), update
    )
