"""Checks of the quadratic model, made by evaluating the loss at other points.

Those passes divide the rows otherwise than the run does, so they also show whether the loss
is a mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.branching import run_if
from optax_polyak._base.trees import norm
from optax_polyak._minimize.curvature.model import Model
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.vectors import Layout, Point

# The model is trusted if it holds this many times as far out as it puts the minimum, which
# is Kantorovich's condition.
_RADIUS = 16
# The true curvature there over the model's: in a curved valley, and on an exponential.
_CURVED, _EXPONENTIAL = 4, 1e4
_AHEAD = 1000  # A loss that is no higher after so many Newton steps has no minimum.
_SHRUNK = 1 / 64  # This share of x stands for 0, where the loss may be undefined.
# A weak direction is tested if x is within so many standard errors of 0 along it.
_RIDGE = 5
_TF32_BITS = 10
_SUMMATION = 1e3  # The order of a long sum may change it by so many roundings.


class Probe(NamedTuple):
    """The loss at x + move. One that was not taken holds the loss at x."""

    move: jax.Array
    value: jax.Array
    grad: jax.Array
    was_taken: jax.Array


class Probes(NamedTuple):
    here: Any  # x itself
    uphill: Any  # to the edge of the trusted radius
    concave: Any  # as far along a negative curvature
    ahead: Any  # far along Newton's step
    reset: Any  # with zero for each parameter that has next to no effect at x
    doubled: Any
    shrunk: Any
    off_ridge: Any  # without the component along a ridge
    rounded: Any  # with one weight rounded to TF32
    ridge_rise: Any = None  # the most that the model expects at `off_ridge`

    def curvature(self, probe: Probe) -> jax.Array:
        """moveᵀ·H·move, from the change of the gradient."""
        change = ((probe.grad - self.here.grad) * probe.move).sum()
        return jnp.where(probe.was_taken, change, 0)


def _squared_radius(model: Model) -> jax.Array:
    """In the Hessian's norm. Where both x and g are zero, it is the loss's rounding."""
    value = model.first.point.value
    radius = _RADIUS**2 * jnp.maximum(model.decrement, model.rounding_floor)
    return jnp.where(
        radius > 0, radius, model.first.eps * jnp.where(value != 0, abs(value), 1)
    )


def _rounding(model: Model) -> jax.Array:
    return 8 * model.first.eps * abs(model.first.point.value)


def _round_one_weight(layout: Layout, model: Model) -> jax.Array:
    """The weight is from the largest leaf, and so is not a bias."""
    x, largest = model.first.point.x, max(leaf.size for leaf in layout.leaves)
    is_weight = layout.flatten([jnp.full_like(a, a.size == largest) for a in layout.leaves])
    move = is_weight * (jax.lax.reduce_precision(x, 8, _TF32_BITS) - x)
    effect = jnp.where(model.is_linear, 0, abs(model.scale * move))
    return jnp.where((jnp.arange(len(x)) == effect.argmax()) & (effect > 0), move, 0)


def take_probes(problem: Problem, model: Model, is_stationary: jax.Array) -> Probes:
    """Each is a pass over the data, so only those that can decide the status are taken."""
    point, term = model.first.point, problem.term
    x, radius, error = point.x, jnp.sqrt(_squared_radius(model)), model.standard_error
    nothing = jnp.zeros_like(x), jnp.zeros_like(error)
    ridge, cost = run_if(is_stationary, lambda _: model.ridge(_RIDGE**2 * error), nothing)
    is_reset = model.is_linear | ((model.scale * x) ** 2 <= error / 16)

    def unless_blocked(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The move, and whether a constraint leaves its first part nearly as it is."""
        near = problem.layout.rounded(x + move / 64)
        undone = norm(model.scale * (problem.nearest(near) - near), x.dtype)
        return move, undone <= norm(model.scale * (near - x), x.dtype) / 64

    plan = Probes(
        here=(jnp.zeros_like(x), True),
        uphill=(radius * model.mixed_direction, is_stationary),
        concave=(radius * model.concave_direction, ~model.first.face.is_constrained),
        ahead=(_AHEAD * model.step, ~is_stationary & (not term.is_constraint)),
        reset=(problem.nearest(jnp.where(is_reset, 0, x)) - x, is_reset.any()),
        doubled=unless_blocked(x),
        shrunk=(jnp.where(model.is_linear, 0, _SHRUNK * x) - x, True),
        off_ridge=unless_blocked(-ridge),
        rounded=(_round_one_weight(problem.layout, model), ~is_stationary),
    )
    moves, taken = (jnp.stack(column) for column in zip(*plan[:-1], strict=True))
    taken = (taken & (moves != 0).any(axis=1)).at[0].set(problem.data.steps_per_epoch > 1)
    chunk_size = problem.data.other_chunk_size(problem.max_rows)

    def evaluate(entry: tuple[jax.Array, jax.Array]) -> Point:
        return run_if(entry[1], lambda _: problem.evaluate(x + entry[0], chunk_size), point)

    found = jax.lax.map(evaluate, (moves, taken))
    # The model describes the loss alone, so any change of the penalty is expected too.
    rise = _CURVED * cost + abs(term.value(x - ridge) - term.value(x))
    return Probes._make((*map(Probe, moves, found.value, found.grad, taken), rise))


def is_in_curved_valley(model: Model, probes: Probes) -> jax.Array:
    """The curvature grows nearby, so the model's distance to the minimum is too short."""
    return ~(probes.curvature(probes.uphill) <= _CURVED * _squared_radius(model))


def is_on_plateau(model: Model, probes: Probes) -> jax.Array:
    """The gradient vanishes only because an exponential has decayed, or underflowed."""
    is_tail = ~(probes.curvature(probes.uphill) <= _EXPONENTIAL * _squared_radius(model))
    is_saturated = model.is_linear & (model.first.point.grad == 0)
    has_effect = probes.reset.was_taken & (probes.reset.grad != probes.here.grad)
    return is_tail | (is_saturated & has_effect).any()


def has_saturated_parameter(model: Model, probes: Probes) -> jax.Array:
    """By its curvature a parameter could as well be zero, yet the loss needs it.

    This is the Hauck–Donner effect, as in a category whose rows all have one class.
    """
    rise = probes.reset.value - probes.here.value - _rounding(model)
    # Twice what the model allows, however the parameters are correlated.
    allowed = abs(model.scale * probes.reset.move).sum() ** 2
    allowed += _squared_radius(model) + len(model.step) * model.standard_error
    is_judged = ~(model.is_linear & (probes.reset.move != 0)).any()
    return probes.reset.was_taken & is_judged & ~(rise <= allowed)


def has_minimum_at_infinity(model: Model, probes: Probes) -> jax.Array:
    """With separable classes the loss is no higher at 2x, and far higher near zero.

    That shows even when the gradient at x has been rounded away.
    """
    level = probes.here.value + _rounding(model)
    is_no_worse = probes.doubled.was_taken & (probes.doubled.value <= level)
    return is_no_worse & (probes.shrunk.value > level + model.standard_error)


def is_unbounded_below(model: Model, probes: Probes) -> jax.Array:
    """Far along Newton's step the loss is still no higher."""
    level = probes.here.value + _rounding(model)
    return probes.ahead.was_taken & (probes.ahead.value <= level)


def is_saddle(model: Model, probes: Probes) -> jax.Array:
    """All the rows confirm the sample's negative curvature."""
    return probes.curvature(probes.concave) < -_squared_radius(model) / 2


def is_on_ridge(model: Model, probes: Probes) -> jax.Array:
    """The model says that the loss is level along a ridge, but that holds only near x.

    Removing x's component along it keeps the loss for redundant columns, but not for a
    degenerate model.
    """
    probe, here = probes.off_ridge, probes.here
    change = jnp.maximum(
        probe.value - here.value - _rounding(model),
        model.preconditioner.squared_norm(probe.grad - here.grad),
    )
    allowed = _squared_radius(model) + probes.ridge_rise + model.standard_error / 16
    return probe.was_taken & ~(change <= allowed)


def has_coarse_products(model: Model, probes: Probes) -> jax.Array:
    """Rounding a weight changes nothing, because the loss's products round it anyway."""
    expected = ((model.scale * probes.rounded.move) ** 2).sum()
    return probes.rounded.was_taken & (abs(probes.curvature(probes.rounded)) < expected / 4)


def depends_on_batching(model: Model, probes: Probes) -> jax.Array:
    """The loss or its gradient depends on how the rows are divided, unlike a mean."""
    first, here = model.first, probes.here

    def size(v: jax.Array) -> jax.Array:
        return ((v / model.scale) ** 2).sum()

    noise = (_SUMMATION * first.eps) ** 2 * size(first.magnitude)
    noise += _SUMMATION * model.rounding_floor
    grads_agree = size(here.grad - first.point.grad) <= noise
    # Far out on separable classes the gradient is all rounding.
    grads_agree |= has_minimum_at_infinity(model, probes)
    sensitivity = abs(first.point.value) + (first.magnitude * abs(first.point.x)).sum()
    allowed = first.eps**0.3 * sensitivity + model.standard_error
    values_agree = abs(here.value - first.point.value) <= allowed
    return here.was_taken & ~(grads_agree & values_agree)
