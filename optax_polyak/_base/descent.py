"""From a step-size rule to an optimizer: the direction, the sign, and momentum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.arguments import check_optimizer
from optax_polyak._base.branching import run_if
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.settings import check_optional
from optax_polyak._base.skipping import skip_as_one
from optax_polyak._base.trees import Tree, add_scale, dot, scalar_dtype, scale, widen


class DirectionState(NamedTuple):
    sign: jax.Array  # −1 if the direction reverses the gradient; 0 until that is known
    inner_state: optax.OptState


def descend(
    rule: optax.GradientTransformationExtraArgs,
    momentum: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Steps against `direction`, or the gradient, by the step size of `rule`."""
    check_optional(momentum=momentum)

    def negated(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        step, state = rule.update(updates, state, params, **extra)
        return jax.tree.map(jnp.negative, step), state

    opt = optax.GradientTransformationExtraArgs(rule.init, negated)
    before = [] if direction is None else [_uphill(direction)]
    after = [] if momentum is None else [heavy_ball(momentum)]
    if before or after:
        opt = skip_as_one(optax.chain(*before, opt, *after))

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        return opt.update(
            updates, state, params, grad=updates if grad is None else grad, **extra
        )

    return holding_other_leaves(optax.GradientTransformationExtraArgs(opt.init, update))


def _uphill(direction: optax.GradientTransformation) -> optax.GradientTransformation:
    """Negates `direction` if its first output opposes the gradient, as in optax.adam."""
    check_optimizer(direction=direction)

    def init(params: Tree) -> DirectionState:
        return DirectionState(jnp.zeros([], scalar_dtype(params)), direction.init(params))

    def update(updates: Tree, state: Any, params: Tree = None) -> Any:
        d, inner_state = direction.update(updates, state.inner_state, params)
        sign = run_if(
            state.sign == 0, lambda old: jnp.sign(dot(updates, d, old.dtype)), state.sign
        )
        return scale(sign, d), DirectionState(sign, inner_state)

    return optax.GradientTransformation(init, update)


def heavy_ball(momentum: Scalar) -> optax.GradientTransformation:
    """m ← β·m + (1 − β)·step, for any mix of dtypes."""

    def update(updates: Tree, state: Any, params: Tree = None) -> Any:
        decay = scalar(momentum, scalar_dtype(state.trace))
        trace = add_scale(scale(decay, state.trace), 1 - decay, updates)
        return trace, optax.TraceState(trace)

    return optax.GradientTransformation(
        lambda params: optax.TraceState(optax.tree.zeros_like(widen(params))), update
    )
