"""The whole Hessian, for few parameters.

Rounding hides the curvature between nearly collinear columns, such as a year and an
intercept. Products along the directions that it hid do show it, so those are taken again.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.branching import run_if
from optax_polyak._minimize.curvature.model import (
    Metric,
    Model,
    Slope,
    eigh,
    is_dead,
    resolution,
    standard_error,
    times,
)
from optax_polyak._minimize.problem import Problem

# Passes over the data that one round of products may cost. A block of them runs so much
# faster than as many gradients that this takes about as long as the epoch's steps.
_BUDGET = 12
_MIN_ROWS_PER_PARAMETER = 4
_MAX_ROUNDS = 3  # enough to tell the weakest curvature that the dtype can hold from none
# A curvature that a gradient at the default `tol` can fake, on a bent ridge that is level.
_WEAK = 1e-5
_NOISE = 30  # times ε: a bound on the rounding of a gradient summed over sorted rows


class _Round(NamedTuple):
    directions: jax.Array  # conjugate to each other
    curvatures: jax.Array  # along each
    scale: jax.Array
    dead: jax.Array
    depth: Any  # rounds on this sample; 0 to start over
    num_batches: Any
    cost: Any  # batches, in all rounds
    is_done: Any


def _lengths(directions: jax.Array, units: jax.Array) -> jax.Array:
    return jnp.sqrt(((directions * units[None]) ** 2).sum(axis=1))


def _decompose(problem: Problem, slope: Slope) -> _Round:
    data, size, floor = problem.data, problem.size, resolution(problem.eps)
    identity = jnp.eye(size, dtype=problem.dtype)
    is_free = np.ones(size, bool) if slope.orthant is None else slope.orthant.is_free
    rows = max(_BUDGET * data.num_rows / size, _MIN_ROWS_PER_PARAMETER * size)
    sample = min(math.ceil(rows / data.batch_size), data.steps_per_epoch)

    def refine(old: _Round) -> _Round:
        is_first = old.depth == 0
        stretch = jnp.where(abs(old.curvatures) < floor, floor**-0.5, 1).astype(
            problem.dtype
        )
        basis = jnp.where(is_first, identity, stretch[:, None] * old.directions)
        moving = jnp.where(is_free[None], basis, 0)
        products = problem.mean_products(slope.x, moving, slope.first_row, old.num_batches)
        hessian = times(products, moving.T)

        # The first round finds the scales that give the Hessian a unit diagonal.
        diagonal = jnp.diagonal(hessian)
        dead = jnp.where(is_first, is_dead(diagonal), old.dead)
        own = jnp.where(dead, slope.fallback_scale(), jnp.sqrt(abs(diagonal)))
        scale, factor = jnp.where(is_first, own, old.scale), jnp.where(is_first, 1 / own, 1)
        basis, hessian = factor[:, None] * basis, factor[:, None] * hessian * factor[None]
        # A parameter with no curvature, or one held at zero, is given that of its scale.
        stand_in = basis * jnp.where(dead, scale, 0)[None]
        curvatures, turn = eigh(hessian + times(stand_in, stand_in.T))
        directions = times(turn.T, basis)

        hidden = abs(curvatures) < floor
        new = _Round(
            directions,
            curvatures,
            scale,
            dead,
            old.depth + 1,
            old.num_batches,
            old.cost + old.num_batches,
            ~hidden.any() | (old.depth + 1 == _MAX_ROUNDS),
        )
        if sample == data.steps_per_epoch:
            return new
        # A sample can miss a rare category. The gradient, which saw all rows, reveals it.
        pull = abs(times(directions, slope.residual))
        noise = _NOISE * problem.eps * _lengths(directions, slope.magnitude)
        missed = (hidden & (pull > jnp.maximum(noise, floor**0.5 * pull.max()))).any()
        missed |= (dead & is_free & ((slope.residual != 0) | (slope.x != 0))).any()
        missed &= is_first & (old.num_batches < data.steps_per_epoch)
        return new._replace(
            depth=jnp.where(missed, 0, new.depth),
            num_batches=jnp.where(missed, data.steps_per_epoch, new.num_batches),
            is_done=new.is_done & ~missed,
        )

    ones, zero = jnp.ones(size, problem.dtype), np.int32(0)
    grown = jnp.minimum(sample * 4 ** slope.growth.astype(ones.dtype), data.steps_per_epoch)
    count = jnp.round(grown).astype(jnp.int32)
    start = _Round(identity, ones, ones, ones < 0, zero, count, zero, np.False_)
    return jax.lax.while_loop(lambda found: ~found.is_done, refine, start)


def _normalized(found: _Round, eps: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Directions of length 1, their curvatures, and which of those are only rounding."""
    directions, units = found.directions, found.scale
    lengths = _lengths(directions, units)
    is_flat = abs(found.curvatures) < max(4, len(units) / 2) * (eps * lengths) ** 2

    def purify(mixed: jax.Array) -> jax.Array:
        """The rounds mix a stretched flat direction into the others."""
        flat = jnp.where(is_flat[:, None], mixed / lengths[:, None], 0)
        shares = times(mixed * units[None] ** 2, flat.T)
        return jnp.where(is_flat[:, None], mixed, mixed - times(shares, flat))

    directions = run_if(is_flat.any(), purify, directions)
    lengths = _lengths(directions, units)
    return directions / lengths[:, None], found.curvatures / lengths**2, is_flat


def _step_within_orthant(slope: Slope, factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Follows Newton's step, and holds each parameter that it brings to zero.

    With H⁻¹ = factorᵀ·factor, holding one takes a projection of the factor. Returns the
    step, and the factor for the parameters that are still free.
    """
    assert slope.orthant is not None
    signs = slope.orthant.signs

    def follow(path: Any) -> Any:
        step, factor, remaining, _ = path
        direction = times(remaining, factor)
        room = jnp.maximum((slope.x + step) * signs, 0)
        reach = jnp.where(direction * signs < 0, room / abs(direction), jnp.inf)
        is_blocked, share = reach.min() < 1, jnp.minimum(reach.min(), 1)
        held = is_blocked & (jnp.arange(len(step)) == reach.argmin())
        normal = jnp.where(held[None], factor, 0).sum(axis=1)
        normal /= jnp.where(is_blocked, abs(normal).max(), 1)
        normal /= jnp.where(is_blocked, jnp.linalg.norm(normal), 1)
        return (
            jnp.where(held, -slope.x, step + share * direction),
            jnp.where(held[None], 0, factor - jnp.outer(normal, times(normal, factor))),
            (1 - share) * (remaining - normal * times(normal, remaining)),
            is_blocked,
        )

    start = jnp.zeros_like(slope.x), factor, -times(factor, slope.residual), jnp.array(True)
    return jax.lax.while_loop(lambda path: path[-1], follow, start)[:2]


def _spare(
    x: jax.Array,
    scale: jax.Array,
    directions: jax.Array,
    curvatures: jax.Array,
    error: jax.Array,
) -> jax.Array:
    """The share of x along weak directions that, by the model, the fit could do without.

    Zero unless that is most of x, as it is far out on a ridge.
    """
    parts = times(directions, scale**2 * x)
    costs = curvatures * parts**2
    parts = jnp.where((curvatures < _WEAK) & (costs <= error), parts, 0)
    is_most = (parts**2).sum() > ((scale * x) ** 2).sum() / 2
    return jnp.where(is_most, times(parts, directions), 0)


def build(problem: Problem, slope: Slope) -> Model:
    eps, floor = problem.eps, resolution(problem.eps)
    found = _decompose(problem, slope)
    directions, curvatures, is_flat = _normalized(found, eps)
    if slope.orthant is not None:
        directions = jnp.where(slope.orthant.is_free[None], directions, 0)
    pull = times(directions, slope.residual)
    noise = eps * _lengths(directions, slope.magnitude)

    # Along a redundant direction, such as the sum of all levels of a category against the
    # intercept, gradient and curvature are both rounding. Their ratio must not be a step.
    is_idle = abs(pull) <= jnp.where(is_flat, _NOISE * noise, noise)
    is_redundant = is_idle & (abs(curvatures) < floor)
    weights = jnp.where(is_redundant, 0, 1 / jnp.where(is_flat, floor, abs(curvatures)))
    metric = Metric(directions, weights, jnp.zeros_like(slope.x))
    spread, step = metric.squared_norm(slope.deviations), -times(weights * pull, directions)
    if slope.orthant is not None:
        step, factor = _step_within_orthant(slope, jnp.sqrt(weights)[:, None] * directions)
        metric = metric._replace(directions=factor, weights=jnp.ones_like(weights))
    is_unbounded = (is_flat & ~is_idle).any() | (found.dead & (slope.residual != 0)).any()
    shares = weights / jnp.maximum((weights > 0).sum(), 1).astype(weights.dtype)
    is_exact = found.num_batches == problem.data.steps_per_epoch
    lowest = jnp.where(curvatures < -floor, curvatures, 0)
    downhill = jnp.where(jnp.arange(problem.size) == lowest.argmin(), abs(lowest), 0)
    downhill = times(jnp.where(downhill > 0, downhill**-0.5, 0), directions)
    decrement = (weights * pull * pull).sum()
    if slope.orthant is None:
        # With no slope along its negative curvature, the step would end on the saddle.
        is_level = times(downhill, slope.residual) ** 2 < floor * decrement
        step += jnp.where(is_level, downhill * jnp.sqrt(decrement) / 8, 0)
    error = standard_error(problem, spread)
    return Model(
        metric=metric,
        step=step,
        scale=found.scale,
        decrement=decrement,
        spread=spread,
        is_solved=~is_unbounded & ~(is_exact & (lowest.min() < 0) & ~slope.is_constrained),
        least=jnp.where(is_flat & is_idle, 1, abs(curvatures)).min(),
        dead=found.dead,
        uphill=times(jnp.where(pull < 0, -1, 1) * jnp.sqrt(shares), directions),
        downhill=downhill,
        spare=_spare(slope.x, found.scale, directions, abs(curvatures), error),
        rows=found.cost.astype(problem.dtype) * (problem.data.batch_size * problem.size),
    )
