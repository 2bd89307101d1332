"""The optimizers that `proximal` refuses, since the run would settle on a wrong point."""

from typing import Any

import jax

from optax_polyak._base.descent import Descent, DescentState
from optax_polyak._base.foreign import Foreign
from optax_polyak._base.leaves import stand_ins
from optax_polyak._base.readout import INJECTED
from optax_polyak._base.trees import Tree
from optax_polyak._heuristics.proposal import Checked
from optax_polyak._wrappers.penalties import L2
from optax_polyak._wrappers.terms import Term

_WRONG_POINT = (
    "With momentum, a `direction` or a preconditioner, `proximal` would settle on a wrong "
    "point under any penalty but `l2`: leave them out. For columns of unequal scale, use "
    "adasvrps, adasvrls or auto_svrg, which scale the entries themselves."
)
_NO_STEP_SIZE = (
    "`proximal` needs the step size, which a chain or a wrapper could change, and this "
    "state has no `learning_rate` of its own. Wrap the optimizer itself, and put clips, "
    "schedules and polyak.accumulate around the result. Build one of Optax's optimizers "
    "with optax.inject_hyperparams."
)


def is_ours(state: Any) -> bool:
    """Whether it is the state of one of our optimizers under `inject_hyperparams`."""
    return isinstance(state, INJECTED) and isinstance(state.inner_state, DescentState)


def check_foreign(opt: Any, params: Tree, term: Term) -> None:
    """An optimizer whose parts are unknown is judged by its state."""
    state = jax.eval_shape(opt.init, stand_ins(params))
    if is_ours(state):
        is_plain = state.inner_state.direction is None
        is_plain &= state.inner_state.velocity is None
    elif isinstance(state, INJECTED) and "learning_rate" in state.hyperparams:
        is_plain = not jax.tree.leaves(state.inner_state)
    elif hasattr(state, "learning_rate"):  # A preconditioner would hold arrays.
        is_plain = not any(x.ndim for x in jax.tree.leaves(state))
    else:
        raise ValueError(_NO_STEP_SIZE)
    if not (is_plain or isinstance(term, L2)):
        raise ValueError(_WRONG_POINT)


def check_parts(parts: Descent, term: Term, params: Tree) -> None:
    rule = parts.rule.rule if isinstance(parts.rule, Checked) else parts.rule
    if isinstance(rule, Foreign):
        check_foreign(rule.optimizer, params, term)
    is_plain = parts.direction is None and parts.momentum is None
    if parts.sign > 0 or not (is_plain or isinstance(term, L2)):
        raise ValueError(_WRONG_POINT)
