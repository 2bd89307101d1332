"""The safeguard of the default method: a line search on the full loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.curvature.model import FirstOrder
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.vectors import Point

_MAX_TRIALS = 40
# A step that leaves this share of the slope is doubled. Newton's step on an exponential
# leaves 1/e, however far the minimum is.
_STEEP = 0.35
_SHRINK = (0.1, 0.5)  # the range of the factor that shortens a step that failed


class _Search(NamedTuple):
    best: Point
    length: Any
    trials: Any
    has_gained: Any
    is_done: jax.Array


def line_search(
    problem: Problem, first: FirstOrder, start: Point, step: jax.Array
) -> tuple[Point, jax.Array]:
    """A point along `step` that is no worse than `start`, and the passes that it took."""
    face, rounding = first.face, first.value_rounding

    def slope(point: Point, move: jax.Array) -> jax.Array:
        return (face.gradient(point.grad) * move).sum()

    def try_length(old: _Search) -> _Search:
        new = problem.evaluate(
            problem.layout.rounded(face.clip(start.x + old.length * step))
        )
        move = new.x - old.best.x
        before, after = slope(old.best, move), slope(new, move)
        # Slopes show a change that a large constant in the loss would round away.
        change = new.value - old.best.value
        change = jnp.where(abs(change) <= rounding, (before + after) / 2, change)
        gains = jnp.isfinite(new.value + after) & (change < 0)
        is_steep = (old.length >= 1) & (after < _STEEP * slope(start, move))
        interpolated = positive_or(before / (2 * (before - change)), 0)
        shrink = jnp.where(old.trials < 2, jnp.clip(interpolated, *_SHRINK), _SHRINK[0])
        return _Search(
            best=jax.tree.map(lambda a, b: jnp.where(gains, a, b), new, old.best),
            length=old.length * jnp.where(gains, 2, shrink),
            trials=old.trials + 1,
            has_gained=old.has_gained | gains,
            is_done=(before == 0) | jnp.where(gains, ~is_steep, old.has_gained),
        )

    one = np.ones([], step.dtype)
    found = jax.lax.while_loop(
        lambda search: ~search.is_done & (search.trials < _MAX_TRIALS),
        try_length,
        _Search(start, one, np.int32(0), np.False_, ~jnp.isfinite(step).all()),
    )
    return found.best, found.trials
