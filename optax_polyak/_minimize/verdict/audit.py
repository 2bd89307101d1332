"""Checks of what the quadratic model cannot see, by a few passes at other points.

They divide the rows otherwise than the run does, and so also show if the loss is a mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.branching import run_if
from optax_polyak._minimize.curvature.survey import Survey
from optax_polyak._minimize.problem import Point, Problem

# The model is trusted if it holds this many times as far out as it puts the minimum, which
# is Kantorovich's condition. In a bent valley the curvature there is higher, and on the
# tail of an exponential, whose end is never reached, it is far higher.
_REACH, _BENT, _TAIL = 16, 10, 1e4
_AHEAD = 1000  # Newton's steps, beyond which the loss is said to have no minimum in sight
_SUMMATION = 1e3  # times ε: by how much the order of a long sum may change it


class Audit(NamedTuple):
    is_no_mean: jax.Array
    is_bent: jax.Array
    is_tail: jax.Array  # of an exponential, or the plateau beyond one
    keeps_falling: jax.Array
    is_saddle: jax.Array


def audit(
    problem: Problem, point: Point, survey: Survey, error: jax.Array, may_claim: jax.Array
) -> Audit:
    """`error` is the decrement at one standard error."""
    data, model, x, eps = problem.data, survey.model, point.x, problem.eps
    depth = _REACH**2 * jnp.maximum(model.decrement, survey.floor)
    depth = jnp.where(
        depth > 0, depth, eps * jnp.where(point.value != 0, abs(point.value), 1)
    )
    moves = jnp.stack(
        [
            jnp.zeros_like(x),
            jnp.sqrt(depth) * model.uphill,
            # A parameter that has no effect here may have one at zero.
            jnp.where(model.dead, -x, 0),
            jnp.sqrt(depth) * model.downhill,
            _AHEAD * model.step,
            x,
        ]
    )
    # With a constraint or a penalty, the loss alone may well fall outside or beyond.
    is_plain = ~survey.slope.is_constrained
    is_wanted = (moves != 0).any(axis=1) & is_plain
    is_wanted &= jnp.stack([may_claim, may_claim, True, True, ~may_claim, True])
    is_wanted = is_wanted.at[0].set(data.steps_per_epoch > 1)
    chunk_size = data.other_chunk_size(problem.max_rows)

    def probe(plan: tuple[jax.Array, jax.Array]) -> Point:
        return run_if(plan[1], lambda _: problem.at(x + plan[0], chunk_size), point)

    found = jax.lax.map(probe, (moves, is_wanted))
    changes = jnp.where(is_wanted[:, None], found.grad - found.grad[:1], 0)
    bends = (changes * moves).sum(axis=1)

    def size(v: jax.Array) -> jax.Array:
        return ((v / model.scale) ** 2).sum()

    mismatch = found.grad[0] - point.grad
    noise = (_SUMMATION * eps) ** 2 * size(survey.slope.magnitude)
    differs = ~(size(mismatch) <= noise + _SUMMATION * survey.floor)
    differs &= ~(model.metric.squared_norm(mismatch) <= error / 100)
    rounding = abs(point.value) + (survey.slope.magnitude * abs(x)).sum()
    differs |= ~(abs(found.value[0] - point.value) <= eps**0.3 * rounding + error)
    ahead = (survey.slope.residual * moves[4]).sum() + bends[4]
    is_lower = found.value[4] <= found.value[0] + 8 * eps * abs(point.value)
    # Separable classes are better off twice as far out, where the loss is just as flat.
    # That shows even when the gradient at x has been rounded away.
    gain = found.value[0] - found.value[5] - 8 * eps * abs(point.value)
    recedes = is_wanted[5] & (gain > jnp.where(may_claim, model.decrement + error / 100, 0))
    recedes &= model.metric.squared_norm(found.grad[5]) <= model.spread + depth
    falls = is_wanted[4] & (((ahead <= 0) & is_lower) | (found.value[4] == -np.inf))
    is_free = problem.strength is None and problem.task.projection is None
    is_plateau = (model.dead & (changes[2] != 0) & (point.grad == 0)).any()
    return Audit(
        is_no_mean=is_wanted[0] & differs & ~recedes,
        is_bent=~(bends[1] <= _BENT * depth),
        is_tail=~(bends[1] <= _TAIL * depth) | is_plateau | (recedes & is_free),
        keeps_falling=falls & is_free,
        is_saddle=bends[3] < -depth / 2,
    )
