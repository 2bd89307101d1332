"""The step size of `auto_adamw`: a prior, shortened by Polyak's ratio."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, all_finite, dot, scalar_dtype
from optax_polyak._networks.outliers import Typical, averaging_weight

_PRIOR = 3.0  # the peak step size, times √T
_WARM_UP, _DECAY = 0.05, 0.5  # shares of the run
_FULL_RATIO = 2.7  # a ratio above this leaves the prior as it is
# The ratio spans orders of magnitude more than the best step size does.
_POWER = 1 / 3
# Of the prior. A loss that has not fallen yet gives a ratio of 0, and must still train.
_LEAST_SHARE = 0.1


class StepSizeState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_steps: jax.Array
    values: jax.Array  # the last three losses
    highest: jax.Array  # of their medians
    gap: jax.Array
    slope: Typical


def prior(count: jax.Array, total_steps: jax.Array) -> jax.Array:
    """Rises, holds, and falls linearly. Past the end it keeps its last, tiny value."""
    count = jnp.minimum(count, total_steps)
    rising, falling = count / _WARM_UP, (total_steps + 1 - count) / _DECAY
    shape = jnp.minimum(jnp.minimum(rising, falling) / total_steps, 1)
    return _PRIOR / jnp.sqrt(total_steps) * shape


def share_of_prior(ratio: jax.Array) -> jax.Array:
    return jnp.clip((ratio / _FULL_RATIO) ** _POWER, _LEAST_SHARE, 1)


def _observe(
    state: StepSizeState, value: jax.Array, slope: jax.Array, bound: jax.Array
) -> StepSizeState:
    """The gap to the loss's floor is taken to be what the loss has fallen so far."""
    count = increment(state.num_steps)
    values = jnp.where(count == 1, value, jnp.append(state.values[1:], value))
    level = jnp.sort(values)[1]
    # Until the third step the median may be of one loss alone, which may be wild.
    highest = jnp.where(count <= 3, level, jnp.maximum(state.highest, level))
    gap = jnp.minimum(highest - level, positive_or(level - bound, jnp.inf))
    gap = state.gap + averaging_weight(count, gap.dtype) * (gap - state.gap)
    return state._replace(
        num_steps=count,
        values=values,
        highest=highest,
        gap=gap,
        slope=state.slope.add(slope),
    )


def scale_by_tempered_polyak(
    total_steps: Scalar, f_min: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Multiplies the direction d by prior(t) · share_of_prior(gap/|⟨grad, d⟩|)."""
    default_bound = -jnp.inf if f_min is None else f_min

    def init(params: Tree) -> StepSizeState:
        dtype = scalar_dtype(params)
        rate, values, highest, gap = (jnp.zeros(s, dtype) for s in ((), 3, (), ()))
        slope = Typical.empty(dtype)
        return StepSizeState(rate, counter(), counter(), values, highest, gap, slope)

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
        new = _observe(state, loss, slope, bound)
        rate = prior(new.num_steps.astype(dtype), scalar(total_steps, dtype))
        rate *= share_of_prior(new.gap / positive_or(new.slope.size, jnp.inf))
        usable = all_finite((loss, slope, rate))
        return step_or_skip(usable, rate, updates, new._replace(learning_rate=rate), state)

    return optax.GradientTransformationExtraArgs(init, update)
