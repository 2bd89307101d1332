"""`mu=None`: Algorithm 1 under the step-size control of `control/`, with momentum.

The control's safe step size 1/L caps that of the rule, and gives μ = L/100. The rule
restarts its decay at each snapshot, since early noise would fill its sum S for good.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.diagonal import Diagonal
from optax_polyak._base.objective import Direction, Objective
from optax_polyak._base.scalars import counter, increment, positive_or, scalar
from optax_polyak._base.trees import (
    Tree,
    computed_once,
    dot,
    scale,
    subtract,
    widen,
    zero_unless,
)
from optax_polyak._methods.control import recovery, step_size
from optax_polyak._methods.control.state import Control
from optax_polyak._methods.mu import Mu
from optax_polyak._methods.secants import GROWTH
from optax_polyak._methods.snapshots import Outcome, Refresh, Sample, Snapshot

# Of L. The cap keeps the steps safe, and a larger μ would only shorten a line search.
_MU_SHARE = 0.01
_SAFETY = 0.8  # of the measured step size; the noise stops shrinking at about 1
_BAND = 4  # the ratio to the typical peak within which a coordinate is not rescaled
# Of the mean loss: the fall that the snapshot's gradient may predict for one step. One
# steep row can make that gradient long, and most batches do not show where it leads.
_MAX_FALL = 0.1
_WEIGHT = 0.1  # of a batch in that mean


class EstimatedMuState(NamedTuple):
    control: Control
    jump: Tree  # the move that followed the last refresh
    num_jumps: jax.Array  # since the momentum was restarted
    mean_loss: jax.Array  # a running mean of |f_i(x)|; 0 if none is known
    went_back: jax.Array  # in the last step, which the rule therefore does not remember


def _cap(safe_step: Any, mean_loss: Any, w: Snapshot, f: Objective, d: Direction) -> Any:
    dtype, unit = safe_step.dtype, positive_or(mean_loss, 1)
    slope = f.scales.dot(w.full_grad, w.full_grad, dtype, unit)
    is_limited = (mean_loss > 0) & (safe_step * slope > _MAX_FALL)
    cap = jnp.where(is_limited, _MAX_FALL / positive_or(slope, 1), safe_step)
    if d.d is not f.heading:  # ⟨g, d⟩/‖d‖² of it is as safe along d as it is along g
        cap *= positive_or(d.slope / positive_or(dot(d.d, d.d, dtype, f.unit), 1), 1)
    # The secants describe the steps that were taken, and not much longer ones.
    return jnp.minimum(cap, GROWTH * positive_or(f.batch.last_step_size, jnp.inf))


class EstimatedMu(Mu):
    def init(self, params: Tree) -> EstimatedMuState:
        control = Control.empty(params, has_scales=True)
        jump = optax.tree.zeros_like(widen(params))
        mean_loss = jnp.zeros_like(control.unit)
        return EstimatedMuState(control, jump, counter(), mean_loss, jnp.array(False))

    def observe(self, state: EstimatedMuState, f_i: Sample, snapshot: Snapshot) -> Any:
        control, seen, is_finite = step_size.observe(state.control, f_i, snapshot, _BAND)
        return state._replace(control=control), seen, is_finite

    def refresh(self, state: EstimatedMuState, event: Refresh) -> tuple[Any, jax.Array]:
        """Nesterov's momentum, which restarts if the epoch's steps opposed the move."""
        control, (is_kept, back) = recovery.judge(state.control, event, _BAND)
        move, dtype = event.move, event.batch.dtype
        P = control.factors(_BAND)
        whole, jumped = (P.dot(move, x, dtype, None, -1) for x in (move, state.jump))
        goes_on = is_kept & (whole > jumped)
        k = jnp.where(goes_on, increment(state.num_jumps), 0)
        jump = optax.tree.where(is_kept, scale(1 - 2 / (k.astype(dtype) + 2), move), back)
        return state._replace(control=control, jump=jump, num_jumps=k), is_kept

    def estimate(
        self, state: EstimatedMuState, seen: Any, f_i: Sample, outcome: Outcome
    ) -> Any:
        old, batch, w = state.control, f_i.batch, outcome.snapshot
        loss = abs(scalar(0 if batch.value is None else batch.value, batch.dtype))
        new, safe_step = step_size.measure(old, seen, outcome.epoch_length, _SAFETY)
        new = step_size.add_to_scales(new, f_i, seen)
        mean = (1 - _WEIGHT) * positive_or(state.mean_loss, loss) + _WEIGHT * loss
        new, mean = optax.tree.where(outcome.usable, (new, mean), (old, state.mean_loss))
        new, returns = recovery.after_overflow(new, seen, outcome)

        returns, refreshed = computed_once(returns, outcome.is_refreshed)
        goes_back = returns | (outcome.is_refreshed & (new.num_vetoes > 0))
        jump = zero_unless(refreshed, state.jump)
        additions = {
            "cap": functools.partial(_cap, safe_step, mean, w),
            "restarts": outcome.is_refreshed | state.went_back,
            "scales": old.factors(_BAND) if batch.may_scale else Diagonal(),
            "shift": optax.tree.where(returns, subtract(w.point, batch.params), jump),
            "goes_back": goes_back,
        }
        num_jumps = jnp.where(returns, 0, state.num_jumps)
        state = EstimatedMuState(new, state.jump, num_jumps, mean, goes_back)
        return _MU_SHARE / positive_or(safe_step, jnp.inf), additions, state

    def after_step(self, state: Any, f: Objective, step: Tree, snapshot: Snapshot) -> Any:
        reach = state.control.reach.after(f.batch.params, step, snapshot.point)
        return state._replace(control=state.control._replace(reach=reach))
