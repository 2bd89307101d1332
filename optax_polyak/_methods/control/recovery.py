"""Recovery from steps that were too long."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter, increment, positive_or, quotient
from optax_polyak._base.trees import Tree, computed_once, dot, scale, zero_unless
from optax_polyak._methods.control import step_size
from optax_polyak._methods.control.state import Control
from optax_polyak._methods.snapshots import Outcome, Refresh

# Divides `trust` at a back-off. Without that the step size would soon be as large again.
_TRUST_DIVISOR = 2
# Keeps `trust` above 0, so that it can recover.
_MIN_TRUST = 1e-6
# `trust` is raised to this power at each accepted snapshot. Two of those halve its
# logarithm.
_TRUST_RECOVERY = 0.7
# This many non-finite steps in a row are taken as overflow, and not as a bad batch.
_MAX_STRIKES = 10
# Rejected snapshots in a row. More would mean that the steps are not the cause.
_MAX_REJECTIONS = 4


def _back_off(state: Control) -> Control:
    return state._replace(
        safe_step=step_size.BACK_OFF * state.safe_step,
        curvature=jnp.zeros_like(state.curvature),  # they were measured at the bad points
        variation=jnp.zeros_like(state.variation),
        trust=jnp.maximum(state.trust / _TRUST_DIVISOR, _MIN_TRUST),
        num_strikes=counter(),
        num_vetoes=increment(state.num_vetoes),
    )


class Verdict(NamedTuple):
    is_kept: jax.Array  # the new snapshot
    back: Tree  # otherwise, the move towards the old one


def judge(state: Control, event: Refresh, band: float) -> tuple[Control, Verdict]:
    """Rejects a snapshot at which the objective rose, or whose gradient is not finite.

    By the trapezoid rule, the objective's change is the mean of its slopes at the two
    snapshots. After a rise, x returns to the minimum between them. If something alters the
    steps, a move uphill may serve a penalty that is not seen here, so it is accepted if the
    slope hardly changes along it.
    """
    move, dtype = event.move, state.unit.dtype
    old, new = (dot(move, grad, dtype) for grad in (event.old_grad, event.new_grad))
    bend = jnp.where(event.is_finite, new - old, state.curvature)
    allowed = jnp.where((old > 0) & state.reach.was_altered, old / 2, -2 * old)
    rose = ~(bend <= allowed) & (state.num_vetoes < _MAX_REJECTIONS)
    keep = positive_or(quotient(jnp.maximum(-old, 0), bend), 0)
    keep, rose = computed_once(keep, rose)
    trusted = state._replace(num_vetoes=counter(), trust=state.trust**_TRUST_RECOVERY)
    # One row that rounds to NaN may do so at the minimum too. The run then goes on with the
    # old snapshot, and its noise needs a step size that falls as 1/t.
    decayed = state._replace(trust=state.trust / (1 + state.trust))
    ahead = step_size.at_snapshot(trusted, event, band)
    ahead = optax.tree.where(event.is_finite, ahead, decayed)
    verdict = Verdict(event.is_finite & ~rose, zero_unless(rose, scale(keep - 1, move)))
    return optax.tree.where(rose, _back_off(state), ahead), verdict


def after_overflow(
    state: Control, findings: step_size.Findings, outcome: Outcome
) -> tuple[Control, jax.Array]:
    """The new state, and whether to return to the snapshot because x is not usable."""
    is_strike = ~outcome.usable & jnp.isfinite(findings.grad_norm) & (state.safe_step > 0)
    strikes = jnp.where(outcome.usable, 0, increment(state.num_strikes, is_strike))
    state, returns = state._replace(num_strikes=strikes), strikes >= _MAX_STRIKES
    return optax.tree.where(returns, _back_off(state), state), returns
