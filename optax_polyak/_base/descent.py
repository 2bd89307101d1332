"""From a step-size rule to an optimizer: the sign, and momentum."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.settings import check_optional
from optax_polyak._base.skipping import skip_as_one
from optax_polyak._base.trees import Tree, add_scale, scalar_dtype, scale, widen


def descend(
    rule: optax.GradientTransformationExtraArgs, momentum: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Steps against the output of `rule`, whose `grad` defaults to its input."""
    check_optional(momentum=momentum)

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        grad = updates if grad is None else grad
        step, state = rule.update(updates, state, params, grad=grad, **extra)
        return jax.tree.map(jnp.negative, step), state

    descent = optax.GradientTransformationExtraArgs(rule.init, update)
    if momentum is None:
        return descent
    return skip_as_one(optax.chain(descent, heavy_ball(momentum)))


def heavy_ball(momentum: Scalar) -> optax.GradientTransformation:
    """m ← β·m + (1 − β)·step, for any mix of dtypes."""

    def update(updates: Tree, state: Any, params: Tree = None) -> Any:
        decay = scalar(momentum, scalar_dtype(state.trace))
        trace = add_scale(scale(decay, state.trace), 1 - decay, updates)
        return trace, optax.TraceState(trace)

    return optax.GradientTransformation(
        lambda params: optax.TraceState(optax.tree.zeros_like(widen(params))), update
    )
