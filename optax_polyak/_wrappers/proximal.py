"""Proximal steps: a penalty that is applied after the step, by that step's own size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments
from optax_polyak._base.leaves import is_float, map_leaves
from optax_polyak._base.scalars import positive_or
from optax_polyak._base.skipping import SkipCountState, skip_counters
from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, all_finite, same_shapes
from optax_polyak._methods.adasls import LinesearchState
from optax_polyak._methods.adasps import PolyakState
from optax_polyak._methods.adasvrps import ProxyState
from optax_polyak._methods.baselines.adasvrg import AdaSVRGState
from optax_polyak._methods.variance_reduction import SVRGState
from optax_polyak._wrappers.accumulation import AccumulationState
from optax_polyak._wrappers.penalties import L2
from optax_polyak._wrappers.projection import redirected

_INJECTED = optax.InjectHyperparamsState | optax.InjectStatefulHyperparamsState


def _step_size(state: optax.OptState) -> jax.Array:
    """The last match is the innermost: `inject_hyperparams` lists its settings first."""
    found = optax.tree.get_all_with_path(
        state, "learning_rate", lambda _, x: hasattr(x, "dtype")
    )
    if not found:
        raise ValueError(
            "`proximal` needs the step size, and this optimizer's state has no "
            "`learning_rate`: build it with optax.inject_hyperparams, or use polyak.adasps."
        )
    step_size = jnp.real(found[-1][1])
    for proxy in find_states(state, ProxyState):
        if not find_states(proxy, PolyakState | LinesearchState):  # which show their cap
            step_size = jnp.minimum(step_size, positive_or(proxy.curvature.cap, jnp.inf))
    return step_size


def _check_steps_every_time(state: optax.OptState) -> None:
    if find_states(state, AccumulationState | optax.MultiStepsState):
        raise ValueError(
            "`proximal` would apply the penalty at every micro-batch: write "
            "polyak.accumulate(polyak.proximal(opt, penalty), every_k)."
        )
    for part in find_states(state, SVRGState):
        if not isinstance(part.inner_state, ProxyState | AdaSVRGState):
            raise ValueError(
                "`proximal` cannot wrap auto_svrg, which would undo the penalty's steps: "
                "use polyak.adasvrps or adasvrls, or polyak.minimize with no optimizer."
            )


def _is_along_the_gradient(state: Any) -> bool:
    """Whether the state is that of a step −η·g."""
    if isinstance(state, SVRGState | ProxyState | SkipCountState):
        return _is_along_the_gradient(state.inner_state)
    if isinstance(state, _INJECTED):  # around optax.sgd, or around one of ours
        return not jax.tree.leaves(state.inner_state) or _is_along_the_gradient(
            state.inner_state
        )
    if isinstance(state, PolyakState | LinesearchState):
        return True
    # Any other rule may hold numbers, but a preconditioner would hold arrays or a chain.
    fields = state if isinstance(state, dict) else dir(state)
    is_scalar = not any(jnp.ndim(x) for x in jax.tree.leaves(state))
    return is_scalar and ("learning_rate" in fields or isinstance(state, AdaSVRGState))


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
        inner: An optimizer whose state shows its step size as `learning_rate`. Ours do, and
            so do Optax's under `optax.inject_hyperparams`.
        penalty: `l1`, `l2`, or any proximal operator ``prox(params, step_size)``.

    Returns:
        An `optax.GradientTransformationExtraArgs` with the state of `inner`, whose updates
        go to `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt = polyak.proximal(polyak.adasps(), polyak.l1(1.0))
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
    opt = optax.with_extra_args_support(inner)

    def init(params: Tree) -> optax.OptState:
        state = opt.init(params)
        _step_size(state)
        _check_steps_every_time(state)
        if not (isinstance(penalty, L2) or _is_along_the_gradient(state)):
            raise ValueError(
                "With momentum, a `direction` or a preconditioner, `proximal` would settle "
                "on a wrong point: wrap the plain optimizer, and chain the rest to that."
            )
        return state

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        arguments.require(params=params)
        steps, new = opt.update(updates, state, params, **extra)
        step_size = _step_size(new)

        # A skipped step stays skipped, unless the batch merely had no gradient.
        floats = [g for g in jax.tree.leaves(updates) if is_float(g)]
        is_flat = ~jnp.any(jnp.array([jnp.any(g != 0) for g in floats]))
        moves = is_flat & all_finite(extra.get("value"))
        before, after = skip_counters(state), skip_counters(new)
        moves |= after[0] == before[0] if before else True

        def prox(point: Tree) -> Tree:
            target = penalty(point, step_size)
            if not same_shapes(*(jax.tree.leaves(x) for x in (target, point))):
                raise ValueError("`penalty` must return a pytree like the parameters.")
            return target

        return map_leaves(
            lambda u, moved: jnp.where(moves, moved, u) if is_float(u) else u,
            steps,
            redirected(prox, params, steps),
        ), new

    return optax.GradientTransformationExtraArgs(init, update)
