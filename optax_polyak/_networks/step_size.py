"""The step size of `auto_adamw`: a prior, shortened by Polyak's ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, all_finite, dot, norm, scalar_dtype
from optax_polyak._networks.outliers import Typical, averaging_weight

_PRIOR = 2.0  # times 1/√T: steps that long add up, at random, to about a leaf's size
_SHORT_RUN = 400  # steps; the prior grows no further for a shorter run
_WARM_UP, _DECAY = 0.05, 0.5  # shares of the run
# Polyak's ratio would close the gap in one step. Momentum repeats each step many times.
_DAMPING = 5
# Of the prior. A loss that has not fallen yet gives a ratio of 0, and must still train.
LEAST_SHARE = 0.05
# A gradient whose norm repeats to within this was clipped on its way here. By how much is
# lost; a network's gradient is usually a few times the customary threshold of 1.
_SAME_NORM, _CLIPPED_BY = 1e-3, 3


class StepSizeState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_steps: jax.Array
    values: jax.Array  # the last three losses
    highest: jax.Array  # of their medians
    gap: jax.Array
    slope: Typical
    grad_norm: jax.Array


def schedule(count: jax.Array, total_steps: jax.Array) -> jax.Array:
    """Rises to 1, holds, and falls linearly. Past the end it keeps its last value."""
    count = jnp.minimum(count, total_steps)
    rising, falling = count / _WARM_UP, (total_steps + 1 - count) / _DECAY
    return jnp.minimum(jnp.minimum(rising, falling) / total_steps, 1)


def tempered(prior: jax.Array, ratio: jax.Array) -> jax.Array:
    """Their geometric mean, but no more than the prior.

    From task to task the ratio varies about as the square of the best step size.
    """
    return prior * jnp.clip(jnp.sqrt(ratio / prior), LEAST_SHARE, 1)


def _observe_loss(
    state: StepSizeState, value: jax.Array, bound: jax.Array
) -> StepSizeState:
    """Takes the gap to the loss's floor to be what the loss has fallen so far."""
    count = increment(state.num_steps)
    values = jnp.where(count == 1, value, jnp.append(state.values[1:], value))
    level = jnp.clip(values[2], values[:2].min(), values[:2].max())
    # Until the third step the median may be of one loss alone, which may be wild.
    highest = jnp.where(count <= 3, level, jnp.maximum(state.highest, level))
    gap = jnp.minimum(highest - level, positive_or(level - bound, jnp.inf))
    gap = state.gap + averaging_weight(count, gap.dtype) * (gap - state.gap)
    return state._replace(num_steps=count, values=values, highest=highest, gap=gap)


def _observe_slope(
    state: StepSizeState, slope: jax.Array, length: jax.Array
) -> StepSizeState:
    was_clipped = abs(length - state.grad_norm) < _SAME_NORM * length
    slope = jnp.where(was_clipped, _CLIPPED_BY * slope, slope)
    return state._replace(slope=state.slope.add(slope), grad_norm=length)


def scale_by_tempered_polyak(
    total_steps: Scalar,
    f_min: Scalar | None = None,
    blend: Callable[[jax.Array, jax.Array], jax.Array] = tempered,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the direction d by schedule(t) · blend(prior, gap/(8·|⟨grad, d⟩|))."""
    default_bound = -jnp.inf if f_min is None else f_min

    def init(params: Tree) -> StepSizeState:
        dtype = scalar_dtype(params)
        return StepSizeState(
            learning_rate=jnp.zeros([], dtype),
            num_skipped=counter(),
            num_steps=counter(),
            values=jnp.zeros(3, dtype),
            highest=jnp.zeros([], dtype),
            gap=jnp.zeros([], dtype),
            slope=Typical.empty(dtype),
            grad_norm=jnp.zeros([], dtype),
        )

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        grad: Tree,
        value: Scalar | None = None,
        f_min: Scalar | None = None,
        **extra: Any,
    ) -> tuple[Tree, StepSizeState]:
        dtype = state.learning_rate.dtype
        loss, slope = arguments.loss_value(value, dtype), abs(dot(updates, grad, dtype))
        bound = scalar(default_bound if f_min is None else f_min, dtype)
        new = _observe_slope(_observe_loss(state, loss, bound), slope, norm(grad, dtype))
        ratio = new.gap / positive_or(new.slope.size, jnp.inf) / _DAMPING
        total = scalar(total_steps, dtype)
        rate = blend(_PRIOR / jnp.sqrt(jnp.maximum(total, _SHORT_RUN)), ratio)
        rate *= schedule(new.num_steps.astype(dtype), total)
        usable = all_finite((loss, slope, rate, new.gap, new.grad_norm))
        return step_or_skip(usable, rate, updates, new._replace(learning_rate=rate), state)

    return optax.GradientTransformationExtraArgs(init, update)
