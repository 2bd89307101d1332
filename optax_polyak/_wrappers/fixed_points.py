"""The optimizers that `proximal` refuses, since the run would settle on a wrong point."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.descent import Descent, DescentState
from optax_polyak._base.leaves import stand_ins
from optax_polyak._base.readout import INJECTED, links, shown
from optax_polyak._base.settings import concrete
from optax_polyak._base.trees import Tree, wide_dtype
from optax_polyak._methods.foreign import Foreign, ForeignState
from optax_polyak._methods.proposal import Checked
from optax_polyak._wrappers.accumulation import AccumulationState
from optax_polyak._wrappers.penalties import L2
from optax_polyak._wrappers.terms import Term

_WRONG_POINT = (
    "With momentum, a `direction` or a preconditioner, `proximal` would settle on a wrong "
    "point: wrap the plain optimizer, and chain the rest to that."
)
_SECOND_RATE = (
    "A schedule or a second learning rate would change the strength of the penalty. Wrap "
    "the optimizer itself in `proximal`, and chain the rest to that. Give a `direction` "
    "with no learning rate, such as optax.scale_by_adam()."
)
# The factor by which a direction with no learning rate can change a unit gradient.
_OWN_SCALE = 50


def _has_schedule(state: optax.OptState) -> bool:
    return any(isinstance(link, optax.ScaleByScheduleState) for link in links(state))


def _ends_with_rule(chain: Any) -> bool:
    """Whether a chain's last link sets the step size, and no other is a whole optimizer."""
    *others, last = chain.values() if isinstance(chain, dict) else chain
    is_nested = any(type(link) is tuple and jax.tree.leaves(link) for link in others)
    return not is_nested and shown(optax.tree.zeros_like(last), "learning_rate") is not None


def _has_learning_rate(direction: optax.GradientTransformation, params: Tree) -> bool:
    """Measures its first output, for a gradient with a single 1 in each leaf.

    The rule's step size makes up for any factor in it, and the decay would follow that.
    """

    def unit(x: Any) -> jax.Array:
        return jnp.eye(1, jnp.size(x), dtype=wide_dtype(x)).reshape(jnp.shape(x))

    with jax.ensure_compile_time_eval():
        g = jax.tree.map(unit, stand_ins(params))
        x = optax.tree.zeros_like(g)
        state = direction.init(x)
        update = optax.with_extra_args_support(direction).update
        d, _ = update(g, state, x, value=jnp.ones([]), grad=g)
        gains = jax.tree.leaves(jax.tree.map(lambda g, d: jnp.real(g * d).sum(), g, d))
        gain = concrete(jnp.array(gains).max())
    return _has_schedule(state) or not (gain is None or 1 / _OWN_SCALE < gain < _OWN_SCALE)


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


def check_foreign(opt: Any, params: Tree, term: Term) -> None:
    """An optimizer whose parts are unknown is judged by its state."""
    state = jax.eval_shape(opt.init, stand_ins(params))
    kinds = [*map(type, links(state))]
    if AccumulationState in kinds or optax.MultiStepsState in kinds:
        raise ValueError(
            "`proximal` would apply the penalty at every micro-batch: write "
            "polyak.accumulate(polyak.proximal(opt, penalty), every_k)."
        )
    if shown(optax.tree.zeros_like(state), "learning_rate") is None:
        raise ValueError(
            "`proximal` needs the step size, and this optimizer's state has no "
            "`learning_rate`: build it with optax.inject_hyperparams, or use polyak.adasps."
        )
    if not (isinstance(term, L2) or _is_along_the_gradient(state)):
        raise ValueError(_WRONG_POINT)
    is_chain = isinstance(state, dict) or type(state) is tuple
    if is_chain and (_has_schedule(state) or not _ends_with_rule(state)):
        raise ValueError(_SECOND_RATE)


def check_parts(parts: Descent, params: Tree, term: Term) -> None:
    rule = parts.rule.rule if isinstance(parts.rule, Checked) else parts.rule
    if isinstance(rule, Foreign):
        check_foreign(rule.optimizer, params, term)
    is_plain = parts.direction is None and parts.momentum is None
    if parts.sign > 0 or not (is_plain or isinstance(term, L2)):
        raise ValueError(_WRONG_POINT)
    if parts.direction is not None and _has_learning_rate(parts.direction, params):
        raise ValueError(_SECOND_RATE)
