"""An Optax optimizer's failures that need no curvature: divergence, and skipped steps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import counter
from optax_polyak._minimize.result import History, Status
from optax_polyak._minimize.stopping.criteria import DEFAULT_TOL
from optax_polyak._minimize.stopping.termination import Epoch, Progress
from optax_polyak._minimize.vectors import Point

_PATIENCE = 3  # epochs that an optimizer gets to recover from a non-finite loss
_MAX_SKIPPED_STEPS = 100  # in whole epochs, before the run is given up
_COLLAPSED = 1e-3  # of a Polyak rule's largest step size


class Monitor(NamedTuple):
    first_value: jax.Array
    best_x: jax.Array
    best_value: jax.Array
    num_skipped: jax.Array
    skipped_epochs: jax.Array  # in a row
    non_finite_epochs: jax.Array  # in a row

    @classmethod
    def start(cls, x: jax.Array, num_skipped: jax.Array) -> "Monitor":
        inf = jnp.array(np.inf, x.dtype)
        return cls(inf, x, inf, num_skipped, counter(), counter())


def check(
    old: Monitor,
    progress: Progress,
    point: Point,
    epoch: Epoch,
    relative_grad: jax.Array,
    num_skipped: jax.Array,
    steps_per_epoch: int,
) -> tuple[Monitor, Progress]:
    """`relative_grad` is the gradient's norm over that at the start."""
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(relative_grad)
    skipped = num_skipped - old.num_skipped
    improves = is_finite & (point.value < old.best_value)
    new = Monitor(
        first_value=jnp.where(old.first_value == np.inf, point.value, old.first_value),
        best_x=jnp.where(improves, point.x, old.best_x),
        best_value=jnp.where(improves, point.value, old.best_value),
        num_skipped=num_skipped,
        skipped_epochs=jnp.where(skipped >= steps_per_epoch, old.skipped_epochs + 1, 0),
        non_finite_epochs=jnp.where(is_finite, 0, old.non_finite_epochs + 1),
    )
    # Noise slightly raises a loss that starts at its minimum, which is no divergence.
    is_converged = progress.status == Status.converged.value
    rise = jnp.where(is_converged, 1e-4, 0.1) * abs(new.first_value)
    # At a minimum, steps are skipped because nothing is left to do.
    skips = ~is_converged & (2 * skipped > steps_per_epoch) & (relative_grad > DEFAULT_TOL)
    diverges = ~is_finite | (point.value > new.first_value + rise)
    is_stuck = new.skipped_epochs >= math.ceil(_MAX_SKIPPED_STEPS / steps_per_epoch)
    gives_up = (is_stuck & (epoch.tol > 0)) | (new.non_finite_epochs >= _PATIENCE)
    status = jnp.select(
        [diverges, skips],
        [np.int32(Status.diverged), np.int32(Status.skipped)],
        progress.status,
    )
    return new, progress._replace(status=status, is_final=progress.is_final | gives_up)


def _cause_of_skips(needs: tuple[str, ...], are_finite: bool) -> str:
    if not are_finite:
        return "the loss or its gradient is NaN or infinite: check the data and the loss"
    if needs == ("value",):
        return (
            "the loss is at `f_min`, or has no gradient: set `f_min` to a lower bound, or "
            "use auto_svrg or adasls, which need none"
        )
    if "value_fn" in needs:
        return (
            "the line search finds no decrease: check that the loss is deterministic, and "
            "that no large constant in it rounds its changes away"
        )
    return "some batches have a zero or non-finite gradient: check the data and the loss"


def describe_skips(
    needs: tuple[str, ...], history: History, steps_per_epoch: int, are_finite: bool
) -> str:
    skipped = np.diff(history.num_skipped)
    if not skipped.any():
        return ""
    cause = _cause_of_skips(needs, are_finite and math.isfinite(history.grad_norm[-1]))
    total = len(skipped) * steps_per_epoch
    return f"{skipped.sum()} of {total} steps were skipped, likely because {cause}."


def describe_bound(needs: tuple[str, ...], history: History) -> str:
    """The state does not hold `f_min`, so this looks for the symptoms of a wrong one."""
    rates = history.learning_rate
    if needs != ("value",):
        return ""
    if not (history.loss.min() < 0 or rates[-1] < _COLLAPSED * rates.max()):
        return ""
    return (
        f"The loss reached {history.loss.min():.3g}. If a batch's loss can go below "
        "`f_min`, which is 0 by default, Polyak's steps are wrong or stall: lower `f_min`, "
        "or use auto_svrg or adasls, which need none."
    )
