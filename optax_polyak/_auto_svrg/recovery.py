"""How `auto_svrg` comes back from steps that were too long."""

import jax
import jax.numpy as jnp
import optax

from optax_polyak._auto_svrg.state import AutoSVRGState
from optax_polyak._auto_svrg.step_size import RETREAT
from optax_polyak._base.scalars import counter, positive_or, quotient
from optax_polyak._base.trees import Tree, dot, scale, subtract
from optax_polyak._variance_reduction.method import Outcome, Snapshot

# Divides the averages at a retreat: they describe a place that x is leaving.
_FORGETTING = 10
# Divides the trust at a retreat. Without it the step would grow straight back.
_DISTRUST = 2
# Keeps the trust off 0, from which no power could raise it.
_MIN_TRUST = 1e-6
# The power of the trust at a good snapshot: two of them undo half of the distrust.
_FORGIVENESS = 0.7
# Non-finite steps in a row that mean overflow, not a bad batch.
_MAX_STRIKES = 10
# A non-finite full gradient cannot be blamed on one batch, so two are enough.
_STRIKES_FOR_A_REFRESH = _MAX_STRIKES // 2
# In a row; more would mean that the loss itself has changed.
_MAX_VETOES = 4


def _retreat(state: AutoSVRGState) -> AutoSVRGState:
    return state._replace(
        learning_rate=RETREAT * state.learning_rate,
        curvature=state.curvature / _FORGETTING,
        variation=state.variation / _FORGETTING,
        trust=jnp.maximum(state.trust / _DISTRUST, _MIN_TRUST),
    )


def forgive(state: AutoSVRGState) -> AutoSVRGState:
    """The state after a snapshot at which the loss fell."""
    return state._replace(num_vetoes=counter(), trust=state.trust**_FORGIVENESS)


def veto(
    state: AutoSVRGState, move: Tree, old: Snapshot, new: Snapshot
) -> tuple[jax.Array, AutoSVRGState]:
    """Whether the loss rose over `move`, and the state that jumps back to its low point."""
    # By the trapezoid rule, the mean of these slopes is the change of the full loss.
    dtype = state.learning_rate.dtype
    old_slope, new_slope = (dot(move, s.full_grad, dtype) for s in (old, new))
    rose = ~(old_slope + new_slope <= 0) & (state.num_vetoes < _MAX_VETOES)
    keep = positive_or(quotient(jnp.minimum(old_slope, 0), old_slope - new_slope), 0)
    return rose, _retreat(state)._replace(
        num_vetoes=state.num_vetoes + 1, velocity=scale(keep - 1, move)
    )


def undo_overflow(
    state: AutoSVRGState,
    updates: Tree,
    params: Tree,
    snapshot_grad_norm: jax.Array,
    outcome: Outcome,
) -> tuple[Tree, AutoSVRGState]:
    """Returns to the snapshot if x keeps giving non-finite results and w does not."""
    strike = ~outcome.usable & jnp.isfinite(snapshot_grad_norm) & (state.learning_rate > 0)
    weight = jnp.where(outcome.refresh_failed, _STRIKES_FOR_A_REFRESH, 1)
    state = state._replace(num_strikes=state.num_strikes + jnp.where(strike, weight, 0))
    out = state.num_strikes >= _MAX_STRIKES
    reset = _retreat(state)._replace(
        num_strikes=counter(), velocity=optax.tree.zeros_like(state.velocity)
    )
    home = subtract(outcome.snapshot.point, params)
    return optax.tree.where(out, (home, reset), (updates, state))
