"""The model from a diagonal and a few leading directions, for many parameters.

They come from a sample of rows and may be far off, so they only precondition: Newton's
step is found by conjugate gradients on all the rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._minimize.curvature.model import (
    WEAK,
    FirstOrder,
    Model,
    is_negligible,
    resolution,
)
from optax_polyak._minimize.inputs.dataset import Dataset
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.vectors import Preconditioner, eigh, scramble, times

_RANKS = (2, 32)
_MAX_ENTRIES = 2**25  # The directions together hold at most so many, to bound memory.
_SAMPLE_SHARE, _MIN_SAMPLE = 1 / 8, 256  # The sample is an eighth of the rows, or 256.
_SCALING_ROUNDS = 3  # Each round takes the square root of the scales' remaining error.
_BAND = math.log(3)  # Scales within a factor of 3 may differ by sampling alone.
# The share of gᵀPg that conjugate gradients leave, and their most iterations: for a step,
# and for a stopping test, which must not miss a weak direction with little gradient.
_FOR_A_STEP, _FOR_A_TEST = (0.1, 100), (1e-4, 200)


def _num_batches(data: Dataset) -> int:
    rows = max(_SAMPLE_SHARE * data.num_rows, _MIN_SAMPLE)
    return min(math.ceil(rows / data.batch_size), data.steps_per_epoch)


def _rank(data: Dataset, size: int) -> int:
    """As many directions as cost a step about what its batch does.

    With few long rows the sample is more than its share, so there are fewer directions.
    """
    count = min(data.batch_size * data.row_entries, _MAX_ENTRIES) // size
    sampled = _num_batches(data) * data.batch_size * data.row_entries
    budget = max(_RANKS[1] * _SAMPLE_SHARE * data.num_rows * data.row_entries, _MAX_ENTRIES)
    return int(np.clip(min(count, budget // sampled), *_RANKS))


def _rescaled(sizes: jax.Array, scale: jax.Array, may_shrink: jax.Array) -> jax.Array:
    """The next scales of Ruiz's equilibration, given the sizes of the scaled rows of H.

    If the scales are alike on the whole, those near the typical one are shrunk to it. On
    rcv1, whose rare words give noisy scales, that more than halves the work.
    """
    is_seen = ~is_negligible(sizes * scale**2)
    count = is_seen.astype(sizes.dtype).sum()
    logs = jnp.log(jnp.where(is_seen, sizes, 1)) / 2 + jnp.log(scale)
    typical = jnp.where(is_seen, logs, 0).sum() / jnp.maximum(count, 1)
    offsets = jnp.where(is_seen, logs - typical, 0)
    is_alike = (offsets**2).sum() < _BAND**2 * count
    offsets -= jnp.where(may_shrink & is_alike, jnp.clip(offsets, -_BAND, _BAND), 0)
    return jnp.exp(typical + offsets)


class _Sketch(NamedTuple):
    preconditioner: Preconditioner
    scale: jax.Array
    is_unseen: jax.Array  # the parameters that have no curvature on the sample
    concave_direction: jax.Array
    rows: int


def _sketch(problem: Problem, first: FirstOrder) -> _Sketch:
    """Equilibrates the sample's Hessian, then takes one step of subspace iteration."""
    data, x, is_free = problem.data, first.point.x, first.face.is_free
    shape, sample = (_rank(data, len(x)), len(x)), _num_batches(data)
    places = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)

    def take_round(index: jax.Array, old: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        scale, _, images = old
        seed = scramble((first.first_row + index).astype(jnp.uint32))
        signs = (scramble(places + seed) >> 31).astype(x.dtype) * 2 - 1
        is_last = index == _SCALING_ROUNDS
        probes = jax.lax.cond(is_last, lambda: jnp.linalg.qr(images.T)[0].T, lambda: signs)
        vectors = jnp.where(is_free[None], probes / scale[None], 0)
        images = problem.sampled_products(x, vectors, first.first_row, np.int32(sample))
        images = jnp.where(is_free[None] & jnp.isfinite(images), images / scale[None], 0)
        rescaled = _rescaled(abs(images).mean(axis=0), scale, index == _SCALING_ROUNDS - 1)
        change = jnp.where(is_last, 1, rescaled / scale)
        return scale * change, probes, images / change[None]

    start = jnp.ones_like(x), jnp.zeros(shape, x.dtype), jnp.zeros(shape, x.dtype)
    scale, probes, images = jax.lax.fori_loop(
        np.int32(0), np.int32(_SCALING_ROUNDS + 1), take_round, start
    )
    curvatures, rotation = eigh(times(images, probes.T))
    directions = jnp.where(is_free[None], times(rotation.T, probes) / scale[None], 0)
    # The other directions are taken to be as strong as the weakest of these.
    floor, sizes = resolution(first.eps), abs(curvatures)
    level = positive_or(jnp.maximum(sizes.min(), floor * sizes.max()), 1)
    if first.face.needs_diagonal_preconditioner:
        level = positive_or(sizes.max(), 1)
    weights = 1 / jnp.maximum(sizes, level) - 1 / level
    return _Sketch(
        Preconditioner(directions, weights, jnp.where(is_free, 1 / level / scale**2, 0)),
        scale,
        abs(images).mean(axis=0) < first.eps**2,
        jnp.where(curvatures[0] < -floor, directions[0] * sizes[0] ** -0.5, 0),
        (_SCALING_ROUNDS + 1) * shape[0] * sample * data.batch_size,
    )


class _Solution(NamedTuple):
    step: jax.Array
    residual: jax.Array
    direction: jax.Array
    size: jax.Array  # rᵀPr, for the residual r
    decrement: jax.Array
    iterations: Any
    is_convex: Any


def _conjugate_gradients(
    product: Callable[[Any], Any], grad: Any, inverse: Preconditioner, threshold: Any
) -> tuple[_Solution, jax.Array]:
    """Newton's step, and whether it is accurate. Above `threshold` it need not be."""
    descent = -inverse.apply(grad)
    initial = -(descent * grad).sum()

    def goes_on(found: _Solution) -> jax.Array:
        def is_short_of(share: float, limit: int) -> jax.Array:
            return (found.size > share * initial) & (found.iterations < limit)

        for_a_test = (found.decrement <= threshold) & is_short_of(*_FOR_A_TEST)
        return found.is_convex & (is_short_of(*_FOR_A_STEP) | for_a_test)

    def iterate(old: _Solution) -> _Solution:
        image = product(old.direction)
        curvature = (image * old.direction).sum()
        length = jnp.where(curvature > 0, old.size / curvature, 0)
        residual = old.residual + length * image
        descent = -inverse.apply(residual)
        size = -(descent * residual).sum()
        return _Solution(
            step=old.step + length * old.direction,
            residual=residual,
            direction=descent + size / old.size * old.direction,
            size=size,
            decrement=old.decrement + length * old.size,
            iterations=old.iterations + 1,
            is_convex=curvature > 0,
        )

    zeros = jnp.zeros_like(grad)
    start = _Solution(zeros, grad, descent, initial, 0 * initial, np.int32(0), np.True_)
    found = jax.lax.while_loop(goes_on, iterate, start)
    return found, found.is_convex & (found.size <= _FOR_A_TEST[0] * initial)


def build(
    problem: Problem,
    first: FirstOrder,
    threshold: Callable[[jax.Array, jax.Array], jax.Array],
) -> Model:
    """threshold(standard_error, rounding_floor) is the most that can pass the test."""
    inverse, scale, is_unseen, concave_direction, rows = _sketch(problem, first)
    variance = inverse.squared_norm(first.deviations)
    largest = threshold(first.standard_error(variance), first.rounding_floor(scale))
    x, face = first.point.x, first.face

    def product(v: jax.Array) -> jax.Array:
        return jnp.where(face.is_free, problem.full_product(x, v), 0)

    # The sample misses rare features too, so all the rows decide what has no curvature.
    images = product(jnp.where(is_unseen, 1 / scale, 0)) / scale
    is_linear = is_unseen & face.is_free & (abs(images) < first.eps**2)

    def ridge(limit: jax.Array) -> tuple[jax.Array, jax.Array]:
        """v = (H + W)⁻¹·W·x for a diagonal W. Then vᵀHv is at most xᵀWx/4."""
        W = jnp.where(face.is_free & ~is_linear, scale**2, 0)
        W *= jnp.minimum(4 * limit / positive_or((W * x**2).sum(), 1), WEAK)
        found, _ = _conjugate_gradients(
            lambda v: product(v) + W * v, -W * x, inverse, np.inf
        )
        return found.step, abs((found.step * (W * (x - found.step))).sum())

    found, is_solved = _conjugate_gradients(product, face.residual, inverse, largest)
    return Model(
        first=first,
        preconditioner=inverse,
        step=found.step,
        scale=scale,
        decrement=found.decrement,
        variance=variance,
        is_solved=is_solved & ~(is_linear & (face.residual != 0)).any(),
        min_curvature=positive_or(found.decrement / ((scale * found.step) ** 2).sum(), 1),
        is_linear=is_linear,
        mixed_direction=-found.step / jnp.sqrt(positive_or(found.decrement, 1)),
        concave_direction=concave_direction,
        ridge=ridge,
        rows=float(rows) + (found.iterations + 1).astype(scale.dtype) * first.num_rows,
    )
