"""A diagonal and a few strong directions, for many parameters.

They come from a sample of rows and may be far off, so they only precondition: Newton's
step is found by conjugate gradients on all the rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.keys import scramble
from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.curvature.model import (
    Metric,
    Model,
    Slope,
    eigh,
    is_dead,
    resolution,
    times,
)
from optax_polyak._minimize.inputs.dataset import Dataset
from optax_polyak._minimize.problem import Problem

_RANKS = (2, 32)
_MAX_ENTRIES = 2**25  # of the directions together
_SAMPLE_SHARE, _MIN_SAMPLE = 1 / 8, 256  # of the rows, and in rows
_SCALING_ROUNDS = 3  # each takes the root of what is left of the units' mismatch
# If scales are this alike on the whole, they differ by sampling and not by units, and
# those this near the typical one are left alone.
_BAND = math.log(3)
# The share of gᵀPg that conjugate gradients leave, and their most iterations: for a step,
# and for a verdict, which a weak direction with little gradient must not escape.
_FOR_A_STEP, _FOR_A_VERDICT = (0.1, 100), (1e-4, 200)


def _num_batches(data: Dataset) -> int:
    rows = max(_SAMPLE_SHARE * data.num_rows, _MIN_SAMPLE)
    return min(math.ceil(rows / data.batch_size), data.steps_per_epoch)


def rank(problem: Problem) -> int:
    """As many directions as cost a step about what its batch does.

    Of long rows, fewer if the sample is more than its share, as it is when they are few.
    """
    data = problem.data
    count = min(data.batch_size * data.row_entries, _MAX_ENTRIES) // problem.size
    sampled = _num_batches(data) * data.batch_size * data.row_entries
    budget = max(_RANKS[1] * _SAMPLE_SHARE * data.num_rows * data.row_entries, _MAX_ENTRIES)
    return int(np.clip(min(count, budget // sampled), *_RANKS))


class _Sketch(NamedTuple):
    metric: Metric
    scale: jax.Array
    is_blank: jax.Array
    downhill: jax.Array
    rows: int


def _sketch(problem: Problem, slope: Slope, is_free: jax.Array) -> _Sketch:
    data, shape, dtype = problem.data, (rank(problem), problem.size), problem.dtype
    sample = _num_batches(data)
    places = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)

    def take_round(index: jax.Array, old: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Random probes, but in the last round what the products made of them."""
        scale, _, images, _ = old
        seed = scramble((slope.first_row + index).astype(jnp.uint32))
        signs = (scramble(places + seed) >> 31).astype(dtype) * 2 - 1
        is_last = index == _SCALING_ROUNDS
        probes = jax.lax.cond(is_last, lambda: jnp.linalg.qr(images.T)[0].T, lambda: signs)
        vectors = jnp.where(is_free[None], probes / scale[None], 0)
        images = problem.mean_products(slope.x, vectors, slope.first_row, np.int32(sample))
        images = jnp.where(is_free[None] & jnp.isfinite(images), images / scale[None], 0)
        sizes = abs(images).mean(axis=0)
        is_seen = ~is_dead(sizes * scale**2)
        logs = jnp.log(jnp.where(is_seen, sizes, 1)) / 2 + jnp.log(scale)
        typical = (logs * is_seen.astype(dtype)).sum() / is_seen.astype(dtype).sum()
        offsets = jnp.where(is_seen, logs - typical, 0)
        is_alike = (offsets**2).sum() < _BAND**2 * is_seen.astype(dtype).sum()
        is_final = index == _SCALING_ROUNDS - 1
        offsets -= jnp.where(is_final & is_alike, jnp.clip(offsets, -_BAND, _BAND), 0)
        change = jnp.where(is_last | ~is_seen.any(), 1, jnp.exp(typical + offsets) / scale)
        return scale * change, probes, images / change[None], ~is_seen.any()

    blank = jnp.zeros(shape, dtype)
    start = jnp.ones(problem.size, dtype), blank, blank, jnp.array(True)
    scale, probes, images, is_blank = jax.lax.fori_loop(
        np.int32(0), np.int32(_SCALING_ROUNDS + 1), take_round, start
    )
    scale = jnp.where(is_blank, slope.fallback_scale(), scale)
    curvatures, turn = eigh(times(images, probes.T))
    directions = jnp.where(is_free[None], times(turn.T, probes) / scale[None], 0)
    # The other directions are taken to be as strong as the weakest of these.
    floor, sizes = resolution(problem.eps), abs(curvatures)
    level = positive_or(jnp.maximum(sizes.min(), floor * sizes.max()), 1)
    weights = 1 / jnp.maximum(sizes, level) - 1 / level
    if slope.orthant is not None:  # only a diagonal metric has an exact proximal step
        level, weights = positive_or(sizes.max(), 1), jnp.zeros_like(weights)
    metric = Metric(directions, weights, jnp.where(is_free, 1 / level / scale**2, 0))
    downhill = jnp.where(curvatures[0] < -floor, directions[0] * sizes[0] ** -0.5, 0)
    rows = (_SCALING_ROUNDS + 1) * shape[0] * sample * data.batch_size
    return _Sketch(metric, scale, is_blank, downhill, rows)


class _Solution(NamedTuple):
    step: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # the residual's, squared, in the metric
    decrement: jax.Array
    iterations: Any
    is_convex: Any


def build(
    problem: Problem,
    slope: Slope,
    may_pass: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
) -> Model:
    """may_pass(decrement, spread, scale) says whether a verdict needs the full solve."""
    data, orthant = problem.data, slope.orthant
    is_free = jnp.ones(problem.size, bool) if orthant is None else orthant.is_free
    metric, scale, is_blank, downhill, rows = _sketch(problem, slope, is_free)
    spread = metric.squared_norm(slope.deviations)
    descent = -metric.apply(slope.residual)
    first = -(descent * slope.residual).sum()

    def goes_on(found: _Solution) -> jax.Array:
        def is_short_of(share: float, limit: int) -> jax.Array:
            return (found.size > share * first) & (found.iterations < limit)

        needs_verdict = may_pass(found.decrement, spread, scale)
        wanted = is_short_of(*_FOR_A_STEP) | (needs_verdict & is_short_of(*_FOR_A_VERDICT))
        return found.is_convex & wanted

    def iterate(old: _Solution) -> _Solution:
        image = problem.full_product(slope.x, old.direction)
        curvature = (image * old.direction).sum()
        is_convex = curvature > 0
        # Where the loss is concave, a first direction still serves, as far as P says.
        length = jnp.where(
            is_convex, old.size / curvature, (old.iterations == 0).astype(first.dtype)
        )
        residual = old.residual + length * jnp.where(is_free, image, 0)
        descent = -metric.apply(residual)
        size = -(descent * residual).sum()
        return _Solution(
            step=old.step + length * old.direction,
            residual=residual,
            direction=descent + size / old.size * old.direction,
            size=size,
            decrement=old.decrement + length * old.size,
            iterations=old.iterations + 1,
            is_convex=is_convex,
        )

    zeros = jnp.zeros_like(descent)
    start = _Solution(
        zeros, slope.residual, descent, first, 0 * first, np.int32(0), np.True_
    )
    found = jax.lax.while_loop(goes_on, iterate, start)
    return Model(
        metric=metric,
        step=found.step,
        scale=scale,
        decrement=found.decrement,
        spread=spread,
        is_solved=found.is_convex & (found.size <= _FOR_A_VERDICT[0] * first),
        least=positive_or(found.decrement / ((scale * found.step) ** 2).sum(), 1),
        dead=is_blank & is_free,
        uphill=-found.step / jnp.sqrt(positive_or(found.decrement, 1)),
        downhill=downhill,
        spare=zeros,
        rows=float(rows) + found.iterations.astype(problem.dtype) * data.num_rows,
    )
