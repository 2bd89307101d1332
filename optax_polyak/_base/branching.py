"""Control flow that compiles nothing outside `jit`, and stays a branch under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_polyak._base.devices import vary, varying
from optax_polyak._base.trees import Tree


@jax.custom_batching.custom_vmap
def anywhere(condition: jax.Array) -> jax.Array:
    """Whether the condition holds in any member of a `vmap`. A `cond` on it stays lazy."""
    return condition


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, condition: jax.Array) -> Any:
    return anywhere(condition.any()), False


def run_if(condition: jax.Array, fn: Callable[[Tree], Tree], operand: Tree) -> Tree:
    """fn(operand) if `condition`, and else `operand` without running `fn`."""
    if not isinstance(condition, jax.core.Tracer):
        return fn(operand) if condition else operand
    return jax.lax.cond(
        anywhere(condition),
        lambda old: optax.tree.where(condition, fn(old), old),
        lambda old: old,
        vary(operand, varying((condition, operand))),
    )


def run_while(goes_on: Callable[[Tree], Any], fn: Callable[[Tree], Tree], x: Tree) -> Tree:
    """A `while_loop`. Outside `jit` it loops in Python, so it compiles nothing."""
    while not isinstance(condition := goes_on(x), jax.core.Tracer):
        if not condition:
            return x
        x = fn(x)
    axes = varying((condition, x))
    return jax.lax.while_loop(goes_on, lambda x: vary(fn(x), axes), vary(x, axes))
