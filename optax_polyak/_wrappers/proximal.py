"""Proximal steps: a penalty that is applied after the step, by that step's own size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments
from optax_polyak._base.descent import Descent, DescentState, Prox, descend, parts_of
from optax_polyak._base.leaves import is_float, redirected, stand_ins
from optax_polyak._base.readout import INJECTED, links, shown
from optax_polyak._base.trees import Tree, all_finite, same_shapes
from optax_polyak._methods.foreign import Foreign, ForeignState
from optax_polyak._methods.snapshots import SVRGState
from optax_polyak._wrappers.accumulation import AccumulationState
from optax_polyak._wrappers.penalties import L2

_WRONG_POINT = (
    "With momentum, a `direction` or a preconditioner, `proximal` would settle on a wrong "
    "point: wrap the plain optimizer, and chain the rest to that."
)


def _is_along_the_gradient(state: Any) -> bool:
    """Whether the state of an optimizer whose parts are unknown is that of a step −η·g."""
    if isinstance(state, INJECTED):  # around optax.sgd, or around one of ours
        inner = state.inner_state
        return not jax.tree.leaves(inner) or _is_along_the_gradient(inner)
    if isinstance(state, DescentState):
        is_plain = state.direction is None and state.velocity is None
        return is_plain and not isinstance(state.rule, ForeignState)
    # Any other rule may hold numbers, but a preconditioner would hold arrays or a chain.
    is_scalar = not any(x.ndim for x in jax.tree.leaves(state))
    return is_scalar and hasattr(state, "learning_rate")


def _check_foreign(opt: Any, params: Tree, penalty: Prox) -> None:
    state = jax.eval_shape(opt.init, stand_ins(params))
    kinds = [*map(type, links(state))]
    if AccumulationState in kinds or optax.MultiStepsState in kinds:
        raise ValueError(
            "`proximal` would apply the penalty at every micro-batch: write "
            "polyak.accumulate(polyak.proximal(opt, penalty), every_k)."
        )
    if kinds.count(SVRGState) > kinds.count(DescentState):
        raise ValueError(
            "`proximal` cannot wrap auto_svrg, which would undo the penalty's steps: "
            "use polyak.adasvrps or adasvrls, or polyak.minimize with no optimizer."
        )
    if shown(optax.tree.zeros_like(state), "learning_rate") is None:
        raise ValueError(
            "`proximal` needs the step size, and this optimizer's state has no "
            "`learning_rate`: build it with optax.inject_hyperparams, or use polyak.adasps."
        )
    if not (isinstance(penalty, L2) or _is_along_the_gradient(state)):
        raise ValueError(_WRONG_POINT)


def _inside(parts: Descent, penalty: Prox) -> optax.GradientTransformationExtraArgs:
    """For one of our optimizers, which applies the penalty as part of its step."""

    def check(params: Tree) -> None:
        if isinstance(parts.rule, Foreign):
            _check_foreign(parts.rule.optimizer, params, penalty)
        is_plain = parts.direction is None and parts.momentum is None and parts.sign < 0
        if not (is_plain or isinstance(penalty, L2)):
            raise ValueError(_WRONG_POINT)

    proxes, checks = (*parts.proxes, _checked(penalty)), (*parts.checks, check)
    return descend(parts, proxes=proxes, checks=checks)


def _after(opt: Any, penalty: Prox) -> optax.GradientTransformationExtraArgs:
    """For any other optimizer, by the contract of `readout.py`."""

    def init(params: Tree) -> optax.OptState:
        _check_foreign(opt, params, penalty)
        return opt.init(params)

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        arguments.require(params=params)
        steps, new = opt.update(updates, state, params, **extra)
        # A skipped step stays skipped, unless the batch merely had no gradient.
        floats = [g for g in jax.tree.leaves(updates) if is_float(g)]
        is_flat = ~jnp.any(jnp.array([jnp.any(g != 0) for g in floats]))
        moves = is_flat & all_finite(extra.get("value"))
        moves |= shown(new, "num_skipped") == shown(state, "num_skipped")
        step_size = shown(new, "learning_rate")
        return redirected(_checked(penalty), params, steps, step_size, when=moves), new

    return optax.GradientTransformationExtraArgs(init, update)


def _checked(penalty: Prox) -> Prox:
    def prox(point: Tree, step_size: jax.Array) -> Tree:
        target = penalty(point, step_size)
        if not same_shapes(*(jax.tree.leaves(x) for x in (target, point))):
            raise ValueError("`penalty` must return a pytree like the parameters.")
        return target

    return prox


def proximal(
    inner: optax.GradientTransformation, penalty: Callable[[Tree, jax.Array], Tree]
) -> optax.GradientTransformationExtraArgs:
    r"""Minimizes the loss plus a penalty, by a proximal step after each step of `inner`.

    With :math:`u` the update of `inner`, :math:`\eta` its step size and :math:`h` the
    penalty, the parameters move to

    .. math::

        \operatorname{prox}_{\eta h}(x + u) = \arg\min_z \, h(z) + \frac{\|z - x -
        u\|^2}{2 \eta}.

    Leave the penalty out of the loss, of `value_fn` and of `full_grad_fn`. The paper's
    proofs do not cover this: they allow a projection, but no other proximal step.

    The step must be :math:`-\eta g`, or the run would settle on a wrong point. So `init`
    refuses momentum, a preconditioner, a `direction` or a chain, except with `l2`, which is
    then decoupled weight decay. `update` needs `params`, and what `inner` needs.

    Args:
        inner: One of our optimizers, one of Optax's under `optax.inject_hyperparams`, or
            any other whose state has its step size as the attribute `learning_rate`.
        penalty: `l1`, `l2`, or any proximal operator ``prox(params, step_size)``.

    Returns:
        An `optax.GradientTransformationExtraArgs` with the state of `inner`, whose updates
        go to `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt = polyak.proximal(polyak.sps(1.0), polyak.l1(1.0))
        >>> x, grad = jnp.array([3.0, 0.25]), jnp.array([1.0, 0.0])
        >>> x + opt.update(grad, opt.init(x), x, value=0.5)[0]
        Array([2., 0.], dtype=float32)

    References:
        Xiao and Zhang, A Proximal Stochastic Gradient Method with Progressive Variance
        Reduction, SIAM Journal on Optimization, 2014.
    """
    arguments.check_optimizer(inner=inner)
    if not callable(penalty):
        raise TypeError(
            "`penalty` must be polyak.l1(strength), polyak.l2(strength), or a function "
            "prox(params, step_size)."
        )
    if parts := parts_of(inner):
        return _inside(parts, penalty)
    return _after(optax.with_extra_args_support(inner), penalty)
