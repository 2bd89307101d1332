"""The safeguard of the default method: a line search on the full loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.penalty import Orthant
from optax_polyak._minimize.problem import Point, Problem

_MAX_TRIALS = 40
# A step that leaves this share of the slope is doubled. Newton's step on an exponential
# leaves 1/e, however far the minimum is.
_STEEP = 0.35
_SHRINK = (0.1, 0.5)  # the range of the factor that shortens a step that failed


class Noise(NamedTuple):
    value: jax.Array  # a difference of losses below this may be rounding
    gain: jax.Array  # a gain below this is not worth a pass over the data


class _Search(NamedTuple):
    best: Point
    length: Any
    trials: Any
    has_gained: Any
    is_done: jax.Array


def line_search(
    problem: Problem,
    start: Point,
    step: jax.Array,
    orthant: Orthant | None,
    noise: Noise,
    is_first: jax.Array,
) -> tuple[Point, jax.Array]:
    """A point along `step` that is no worse than `start`, and the passes that it took.

    If `is_first`, `start` has not been evaluated yet, and is.
    """

    def slope(point: Point, move: jax.Array) -> jax.Array:
        if orthant is None or problem.strength is None:
            return (point.grad * move).sum()
        return (orthant.slope(point.grad, problem.strength) * move).sum()

    def try_length(old: _Search) -> _Search:
        x = start.x + old.length * step
        new = problem.at(problem.rounded(x if orthant is None else orthant.clip(x)))
        move = new.x - old.best.x
        before, after = slope(old.best, move), slope(new, move)
        # Slopes show a change that a large constant in the loss would round away.
        change = new.value - old.best.value
        change = jnp.where(abs(change) <= noise.value, (before + after) / 2, change)
        is_finite = jnp.isfinite(new.value + after)
        gains = is_first | (is_finite & (change < 0))
        steep = (old.length >= 1) & (after < _STEEP * slope(start, move))
        lowest = positive_or(before / (2 * (before - change)), 0)  # of a parabola
        shrink = jnp.where(old.trials < 2, jnp.clip(lowest, *_SHRINK), _SHRINK[0])
        is_futile = abs(before) <= noise.gain
        return _Search(
            best=jax.tree.map(lambda a, b: jnp.where(gains, a, b), new, old.best),
            length=old.length * jnp.where(gains, 2, shrink),
            trials=old.trials + 1,
            has_gained=old.has_gained | gains,
            is_done=is_first | is_futile | jnp.where(gains, ~steep, old.has_gained),
        )

    one = np.ones([], problem.dtype)
    found = jax.lax.while_loop(
        lambda search: ~search.is_done & (search.trials < _MAX_TRIALS),
        try_length,
        _Search(start, one, np.int32(0), np.False_, ~jnp.isfinite(step).all()),
    )
    return found.best, found.trials
