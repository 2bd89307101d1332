"""Why a run of `minimize` stopped, and what to do about it."""

import math
from typing import Literal

import numpy as np

from optax_polyak._base.states import find_states
from optax_polyak._minimize.loop import Carry, Record
from optax_polyak._step_sizes.linesearch_rules import LinesearchState
from optax_polyak._step_sizes.polyak_rules import PolyakState

Status = Literal["converged", "max_epochs", "skipped", "diverged", "interrupted"]
DEFAULT_TOL = 1e-5


def _cause_of_skips(carry: Carry, grad_norm: float) -> str:
    value, opt_state = float(carry.skipped_value), carry.state.opt_state
    if not (math.isfinite(value) and math.isfinite(grad_norm)):
        return "the loss or its gradient is NaN or infinite: check the data and the loss"
    if find_states(opt_state, PolyakState):
        return (
            f"the loss ({value:.3g} at the last skip) is at or below `f_min`: set `f_min` "
            "to a lower bound, or use auto_svrg or adasls, which need none"
        )
    if find_states(opt_state, LinesearchState):
        return (
            "the line search finds no decrease: check that the loss is deterministic, and "
            "that no large constant in it rounds its changes away"
        )
    return "some batches have a zero or non-finite gradient: check the data and the loss"


def judge(
    carry: Carry, records: Record, tol: float, steps_per_epoch: int
) -> tuple[Status, str]:
    first_loss, loss = records.loss[0], records.loss[-1]
    grad_norm, epoch = records.grad_norm[-1], records.epoch[-1]
    reference = float(carry.state.first_grad_norm)
    skipped = np.diff(records.num_skipped)

    if (
        not np.isfinite([first_loss, records.grad_norm[0]]).all()
        and not np.isfinite([loss, grad_norm]).all()
    ):
        return "diverged", (
            "The loss or its gradient is NaN or infinite from the start: check the data "
            "for NaN, and the loss at the initial parameters."
        )
    converged = tol > 0 and grad_norm <= tol * reference
    # Noise lifts a loss that starts at its minimum a little; that is no divergence.
    allowance = (1e-4 if converged else 0.1) * abs(first_loss)
    if not np.isfinite([loss, grad_norm]).all() or loss > first_loss + allowance:
        return "diverged", (
            f"The loss went from {first_loss:.6g} to {loss:.6g}, so `params` is the best "
            "point seen. The steps were likely too long: shorten them (a lower learning "
            "rate, a higher `c_scale` or `mu`), and restart without `state`."
        )
    if converged:
        return "converged", f"The gradient's norm met `tol` after {epoch} epochs."

    note = ""
    if skipped.any() and grad_norm > DEFAULT_TOL * reference:
        note = (
            f"{skipped.sum()} of {len(skipped) * steps_per_epoch} steps were skipped, "
            f"likely because {_cause_of_skips(carry, grad_norm)}."
        )
        if 2 * skipped[-1] > steps_per_epoch:
            return "skipped", note
    relative = grad_norm / reference if reference else 0
    return "max_epochs", (
        f"After {epoch} epochs the gradient's norm is {relative:.2g} of its first value. "
        + (note or "To go on, pass the result's `params` and `state`.")
    )
