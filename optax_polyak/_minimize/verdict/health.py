"""Failures that need no curvature to be seen: divergence, and steps that are skipped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import counter
from optax_polyak._minimize.problem import Point
from optax_polyak._minimize.result import Status
from optax_polyak._minimize.verdict.judge import DEFAULT_TOL, first_that_holds

_PATIENCE = 3  # epochs that an optimizer gets to recover from a non-finite loss
_MAX_IDLE_STEPS = 100  # skipped in whole epochs, before the run is given up


class Health(NamedTuple):
    """Of a run of an Optax optimizer."""

    first_value: jax.Array
    best: jax.Array
    best_value: jax.Array
    skipped_value: jax.Array  # the batch loss of the last skipped step
    num_skipped: jax.Array
    idle_epochs: jax.Array
    bad_epochs: jax.Array

    @classmethod
    def blank(cls, x: jax.Array, num_skipped: jax.Array) -> "Health":
        inf = jnp.array(np.inf, x.dtype)
        return cls(inf, x, inf, jnp.zeros_like(inf), num_skipped, counter(), counter())


def check(
    old: Health,
    point: Point,
    relative_grad: jax.Array,
    num_skipped: jax.Array,
    steps_per_epoch: int,
    status: jax.Array,
    tol: jax.Array,
    is_first: jax.Array,
) -> tuple[Health, jax.Array, jax.Array]:
    """The health after an epoch, the status that it leaves, and whether to stop."""
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(relative_grad)
    skipped = num_skipped - old.num_skipped
    improves = is_finite & (point.value < old.best_value)
    new = old._replace(
        first_value=jnp.where(is_first, point.value, old.first_value),
        best=jnp.where(improves, point.x, old.best),
        best_value=jnp.where(improves, point.value, old.best_value),
        num_skipped=num_skipped,
        idle_epochs=jnp.where(skipped >= steps_per_epoch, old.idle_epochs + 1, 0),
        bad_epochs=jnp.where(is_finite, 0, old.bad_epochs + 1),
    )
    # Noise lifts a loss that starts at its minimum a little; that is no divergence.
    is_converged = status == Status.converged.value
    rise = jnp.where(is_converged, 1e-4, 0.1) * abs(new.first_value)
    # At a minimum, steps are skipped because nothing is left to do.
    skips = ~is_converged & (2 * skipped > steps_per_epoch) & (relative_grad > DEFAULT_TOL)
    status = first_that_holds(
        [
            (~is_finite | (point.value > new.first_value + rise), Status.diverged),
            (skips, Status.skipped),
        ],
        status,
    )
    is_stuck = new.idle_epochs >= -(-_MAX_IDLE_STEPS // steps_per_epoch)
    return new, status, (is_stuck & (tol > 0)) | (new.bad_epochs >= _PATIENCE)
