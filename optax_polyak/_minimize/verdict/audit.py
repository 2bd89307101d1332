"""Checks of what the quadratic model cannot see, by a few passes at other points.

They divide the rows otherwise than the run does, and so also show if the loss is a mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.branching import run_if
from optax_polyak._minimize.curvature.survey import Survey
from optax_polyak._minimize.problem import Point, Problem

# The model is trusted if it holds this many times as far out as it puts the minimum, which
# is Kantorovich's condition. In a bent valley the curvature there is higher, and on the
# tail of an exponential, whose end is never reached, it is far higher.
_REACH, _BENT, _TAIL = 16, 4, 1e4
_AHEAD = 1000  # Newton's steps, beyond which the loss is said to have no minimum in sight
_SHRUNK = 1 / 64  # of x: near zero, where a loss that ignores the scale may be undefined
_TF32_BITS = 10
_SUMMATION = 1e3  # times ε: by how much the order of a long sum may change it


class Audit(NamedTuple):
    is_no_mean: jax.Array
    is_bent: jax.Array
    is_tail: jax.Array  # of an exponential, or the plateau beyond one
    recedes: jax.Array  # the minimum, as x grows
    keeps_falling: jax.Array
    is_ridge: jax.Array  # level here to the precision, but not all the way
    is_saddle: jax.Array
    is_coarse: jax.Array  # the loss rounds its parameters, as an accelerator's products do


class _Probes(NamedTuple):
    """Something for each of the points that an audit visits."""

    here: Any
    uphill: Any
    revived: Any
    downhill: Any
    ahead: Any
    doubled: Any
    shrunk: Any
    nudged: Any
    spared: Any


def _nudge(problem: Problem, x: jax.Array, scale: jax.Array) -> jax.Array:
    """Rounds one weight to TF32. It is from the largest leaf, and so not a bias."""
    tree = problem.unflatten(x)
    largest = max(leaf.size for leaf in jax.tree.leaves(tree))
    is_weight = problem.flatten(
        jax.tree.map(lambda leaf: jnp.full_like(leaf, leaf.size == largest), tree)
    )
    move = is_weight * (jax.lax.reduce_precision(x, 8, _TF32_BITS) - x)
    return jnp.where(jnp.arange(len(x)) == abs(scale * move).argmax(), move, 0)


def _compare(
    problem: Problem, point: Point, survey: Survey, error: jax.Array, value: Any, grad: Any
) -> tuple[jax.Array, jax.Array]:
    """Whether a second gradient, and a second value, differ from the point's own."""
    model, magnitude, eps = survey.model, survey.slope.magnitude, problem.eps

    def size(v: jax.Array) -> jax.Array:
        return ((v / model.scale) ** 2).sum()

    mismatch = grad - point.grad
    noise = (_SUMMATION * eps) ** 2 * size(magnitude) + _SUMMATION * survey.floor
    agrees = (size(mismatch) <= noise) | (
        model.metric.squared_norm(mismatch) <= error / 100
    )
    rounding = abs(point.value) + (magnitude * abs(point.x)).sum()
    is_batched = problem.data.steps_per_epoch > 1
    is_equal = abs(value - point.value) <= eps**0.3 * rounding + error
    return ~agrees & is_batched, ~is_equal & is_batched


def audit(
    problem: Problem, point: Point, survey: Survey, error: jax.Array, may_claim: jax.Array
) -> Audit:
    """`error` is the decrement at one standard error."""
    data, model, x, eps = problem.data, survey.model, point.x, problem.eps
    depth = _REACH**2 * jnp.maximum(model.decrement, survey.floor)
    depth = jnp.where(
        depth > 0, depth, eps * jnp.where(point.value != 0, abs(point.value), 1)
    )
    # With a constraint or a penalty, the loss alone may well fall outside or beyond.
    is_plain = ~survey.slope.is_constrained
    is_free = problem.strength is None and problem.task.projection is None
    moves = _Probes(
        here=jnp.zeros_like(x),
        uphill=jnp.sqrt(depth) * model.uphill,
        # A parameter that has no effect here may have one at zero.
        revived=jnp.where(model.dead, -x, 0),
        downhill=jnp.sqrt(depth) * model.downhill,
        ahead=_AHEAD * model.step,
        doubled=x,
        shrunk=jnp.where(model.dead, 0, _SHRUNK * x) - x,
        nudged=_nudge(problem, x, jnp.where(model.dead, 0, model.scale)),
        spared=-model.spare,
    )
    wanted = jnp.stack(
        _Probes(
            here=True,
            uphill=may_claim,
            revived=True,
            downhill=True,
            ahead=~may_claim,
            doubled=is_free,
            shrunk=is_free,
            nudged=~may_claim,
            spared=may_claim & is_free,
        )
    )
    wanted &= (jnp.stack(moves) != 0).any(axis=1) & is_plain
    wanted = wanted.at[0].set(data.steps_per_epoch > 1)
    chunk_size, slack = data.other_chunk_size(problem.max_rows), 8 * eps * abs(point.value)

    def probe(last: jax.Array, plan: tuple[Any, ...]) -> tuple[jax.Array, Point]:
        move, is_wanted, follows_up = plan
        is_wanted &= ~follows_up | (last <= point.value + slack + error)
        found = run_if(is_wanted, lambda _: problem.at(x + move, chunk_size), point)
        return found.value, found

    follows_up = np.array(_Probes._fields) == "shrunk"
    found = jax.lax.scan(probe, point.value, (jnp.stack(moves), wanted, follows_up))[1]
    value, grad, is_wanted = map(_Probes._make, (found.value, found.grad, wanted))
    changes = jnp.where(wanted[:, None], found.grad - grad.here[None], 0)
    bend = _Probes._make((changes * jnp.stack(moves)).sum(axis=1))

    # Separable classes are no worse off twice as far out, though far worse near zero.
    # That shows even when the gradient at x has been rounded away.
    recedes = is_wanted.doubled & (value.doubled <= value.here + slack)
    recedes &= value.shrunk > value.here + slack + error
    recedes &= model.metric.squared_norm(grad.doubled) <= model.spread + depth
    is_plateau = (model.dead & (grad.revived != grad.here) & (point.grad == 0)).any()
    slope_ahead = (survey.slope.residual * moves.ahead).sum() + bend.ahead
    falls = (slope_ahead <= 0) & (value.ahead <= value.here + slack)
    # Redundant columns can give up their spare share. A model that has degenerated cannot.
    lost = jnp.maximum(
        value.spared - value.here - slack,
        model.metric.squared_norm(grad.spared - grad.here),
    )
    grads_differ, values_differ = _compare(
        problem, point, survey, error, value.here, grad.here
    )
    return Audit(
        is_no_mean=values_differ | (grads_differ & ~recedes),
        is_bent=~(bend.uphill <= _BENT * depth),
        is_tail=~(bend.uphill <= _TAIL * depth) | (is_plateau & is_wanted.revived),
        recedes=recedes,
        keeps_falling=is_wanted.ahead & is_free & (falls | (value.ahead == -np.inf)),
        is_ridge=is_wanted.spared & ~(lost <= depth + problem.size * error),
        is_coarse=is_wanted.nudged
        & ~model.dead.all()
        & (abs(bend.nudged) < ((model.scale * moves.nudged) ** 2).sum() / 4),
        is_saddle=bend.downhill < -depth / 2,
    )
