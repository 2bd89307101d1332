"""How `auto_svrg` recovers from steps that were too long."""

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter, positive_or, quotient
from optax_polyak._base.trees import Tree, dot, scale
from optax_polyak._heuristics.auto_svrg.state import AutoSVRGState
from optax_polyak._heuristics.auto_svrg.step_size import BACK_OFF
from optax_polyak._methods.snapshots import Outcome, Snapshot

# Divides the averages at a back-off, since they were measured at the rejected points.
_FORGETTING = 10
# Divides `trust` at a back-off. Without that the step size would soon be as large again.
_TRUST_DIVISOR = 2
# Keeps `trust` above 0, so that it can recover.
_MIN_TRUST = 1e-6
# `trust` is raised to this power at each accepted snapshot. Two of those halve its
# logarithm.
_TRUST_RECOVERY = 0.7
# This many non-finite steps in a row are taken as overflow, and not as a bad batch.
_MAX_FAILURES = 10
# A non-finite full gradient cannot be due to one batch, so two are enough.
_FAILURES_FOR_A_REFRESH = _MAX_FAILURES // 2
# Rejected snapshots in a row. More would mean that the loss itself has changed.
_MAX_REJECTIONS = 4


def _back_off(state: AutoSVRGState) -> AutoSVRGState:
    return state._replace(
        learning_rate=BACK_OFF * state.learning_rate,
        curvature=state.curvature / _FORGETTING,
        variation=state.variation / _FORGETTING,
        trust=jnp.maximum(state.trust / _TRUST_DIVISOR, _MIN_TRUST),
    )


def accept_snapshot(state: AutoSVRGState) -> AutoSVRGState:
    """The state after a snapshot at which the loss fell."""
    return state._replace(num_vetoes=counter(), trust=state.trust**_TRUST_RECOVERY)


def reject_if_worse(
    state: AutoSVRGState, move: Tree, old: Snapshot, new: Snapshot
) -> tuple[jax.Array, AutoSVRGState]:
    """Whether the loss rose over `move`, and the state that returns to its minimum."""
    # By the trapezoid rule, the mean of these slopes is the change of the full loss.
    dtype = state.learning_rate.dtype
    old_slope, new_slope = (dot(move, s.full_grad, dtype) for s in (old, new))
    rose = ~(old_slope + new_slope <= 0) & (state.num_vetoes < _MAX_REJECTIONS)
    keep = positive_or(quotient(jnp.minimum(old_slope, 0), old_slope - new_slope), 0)
    return rose, _back_off(state)._replace(
        num_vetoes=state.num_vetoes + 1, velocity=scale(keep - 1, move)
    )


def undo_overflow(
    state: AutoSVRGState,
    updates: Tree,
    to_snapshot: Tree,
    snapshot_grad_norm: jax.Array,
    outcome: Outcome,
) -> tuple[Tree, AutoSVRGState]:
    """Returns to the snapshot if x keeps giving non-finite results and w does not."""
    failed = ~outcome.usable & jnp.isfinite(snapshot_grad_norm) & (state.learning_rate > 0)
    weight = jnp.where(outcome.refresh_failed, _FAILURES_FOR_A_REFRESH, 1)
    state = state._replace(num_strikes=state.num_strikes + jnp.where(failed, weight, 0))
    out = state.num_strikes >= _MAX_FAILURES
    reset = _back_off(state)._replace(
        num_strikes=counter(), velocity=optax.tree.zeros_like(state.velocity)
    )
    return optax.tree.where(out, (to_snapshot, reset), (updates, state))
