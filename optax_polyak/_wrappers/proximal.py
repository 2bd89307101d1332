"""`proximal`, which hands a penalty or a constraint to an optimizer's step."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_polyak._base import arguments
from optax_polyak._base.descent import REBUILD, Descent, descend, parts_of
from optax_polyak._base.leaves import redirected
from optax_polyak._base.readout import shown
from optax_polyak._base.trees import Tree
from optax_polyak._wrappers import fixed_points
from optax_polyak._wrappers.projection import Projection
from optax_polyak._wrappers.terms import Term, Terms


def _inside(parts: Descent, term: Term) -> Descent:
    """For one of our optimizers, whose rule then sees the loss plus the penalty."""
    check = functools.partial(fixed_points.check_parts, parts, term)
    terms = Terms((*parts.prox.terms, term) if isinstance(parts.prox, Terms) else (term,))
    return dataclasses.replace(parts, prox=terms, checks=(*parts.checks, check))


@dataclasses.dataclass(frozen=True, eq=False)
class _After:
    """For any other optimizer, by the contract of `readout.py`."""

    inner: optax.GradientTransformationExtraArgs
    prox: Terms

    def init(self, params: Tree) -> optax.OptState:
        for term in self.prox.terms:
            fixed_points.check_foreign(self.inner, params, term)
        return self.inner.init(params)

    def update(self, updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        arguments.require(["params"], params, {})

        def rebuild(parts: Descent) -> Descent:
            for term in self.prox.terms:
                fixed_points.check_parts(parts, term, params)
            return functools.reduce(_inside, self.prox.terms, parts)

        if fixed_points.is_ours(state):
            return self.inner.update(updates, state, params, **extra, **{REBUILD: rebuild})
        steps, new = self.inner.update(updates, state, params, **extra)
        moves = shown(new, "num_skipped") == shown(state, "num_skipped")
        step_size = shown(new, "learning_rate")
        return redirected(self.prox, params, steps, params, step_size, when=moves), new


def _after(opt: Any, term: Term) -> optax.GradientTransformationExtraArgs:
    if isinstance(old := getattr(opt.update, "__self__", None), _After):
        new = _After(old.inner, Terms((*old.prox.terms, term)))
    else:
        new = _After(optax.with_extra_args_support(opt), Terms((term,)))
    return optax.GradientTransformationExtraArgs(new.init, new.update)


def _takes_step_size(fn: Callable[..., Any]) -> bool:
    """The second argument of a projection, such as a radius, is optional or one of many."""
    signature = inspect.signature(fn)
    try:
        name = [*signature.bind(None, None).arguments][-1]
    except TypeError:
        return False
    return name == "step_size" or signature.parameters[name].default is signature.empty


def _as_term(penalty: Any) -> Term:
    owner = getattr(getattr(penalty, "update", None), "__self__", None)
    if isinstance(owner, Projection):
        return owner
    if callable(penalty) and _takes_step_size(penalty):
        return penalty
    raise TypeError(
        "`penalty` must be polyak.l1(strength), polyak.l2(strength), or a function "
        "prox(params, step_size). Give a projection as polyak.project(projection)."
    )


def proximal(
    inner: optax.GradientTransformation,
    penalty: Callable[[Tree, jax.Array], Tree] | optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    r"""Minimizes the loss plus a penalty, or under a constraint, by proximal steps.

    With :math:`u` the update of `inner`, :math:`\eta` its step size and :math:`h` the
    penalty, the parameters move to

    .. math::

        \operatorname{prox}_{\eta h}(x + u) = \arg\min_z \, h(z) + \frac{\|z - x -
        u\|^2}{2 \eta}.

    Our optimizers take the penalty into account when they choose :math:`\eta`, and their
    line searches try only points that the proximal operator returns. Leave the penalty out
    of the loss. The paper's proofs do not cover this.

    It may be nested in any order: `l2` with any one other penalty, or `l1`, `l2` and a box.

    The step must be :math:`-\eta g`, or the run would settle on a wrong point. If `update`
    gets the loss's own gradient, by ``value_fn=`` or ``grad=``, our optimizers follow that
    whatever comes first in a chain, and leave frozen entries as they are.

    `init` refuses a chain as `inner`. It refuses momentum, a preconditioner or a
    `direction`, except with `l2`. A `direction` then gets the gradient of the loss plus the
    penalty. With another library's preconditioner, `l2` is decoupled weight decay. `update`
    needs `params`, and what `inner` needs.

    Args:
        inner: One of our optimizers, one of Optax's under `optax.inject_hyperparams`, or
            any other whose state has its step size as the attribute `learning_rate`.
        penalty: `l1`, `l2`, `project`, or any proximal operator
            ``prox(params, step_size)``.

    Returns:
        An `optax.GradientTransformationExtraArgs` with the state of `inner`, whose updates
        go to `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> sgd = optax.inject_hyperparams(optax.sgd)(0.5)
        >>> opt = polyak.proximal(sgd, polyak.l1(1.0))
        >>> x, grad = jnp.array([3.0, 0.25]), jnp.array([1.0, 0.0])
        >>> x + opt.update(grad, opt.init(x), x)[0]
        Array([2., 0.], dtype=float32)

    References:
        Xiao and Zhang, A Proximal Stochastic Gradient Method with Progressive Variance
        Reduction, SIAM Journal on Optimization, 2014.
    """
    arguments.check_optimizer(inner=inner)
    parts, term = parts_of(inner), _as_term(penalty)
    return _after(inner, term) if parts is None else descend(_inside(parts, term))
