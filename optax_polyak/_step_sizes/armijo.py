"""The Armijo search on the grid anchor · βᵏ, shared by AdaSLS and SLS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.trees import Tree, dot, wide_dtype

_FAR = 2.0**20  # a grid index that stands for "none found yet"
_INTERPOLATED_TRIALS = 4
_MAX_TRIALS = 40
_MAX_PRINTED_TRIALS = 2000


class Bracket(NamedTuple):
    """Grid indices, held as floats; a larger index is a shorter step."""

    rejected: jax.Array
    accepted: jax.Array
    candidate: jax.Array
    accepted_change: jax.Array  # of the loss
    hit_wall: jax.Array  # the loss at `rejected` was not finite
    num_trials: jax.Array


class Search(NamedTuple):
    step: jax.Array  # γ
    found: jax.Array
    resolved: jax.Array  # the required decrease is well above rounding error
    credible: jax.Array  # the loss fell, or no step was rejected
    num_trials: jax.Array


def rounding_noise(value: Any, grad: Tree, params: Tree, dtype: Any) -> jax.Array:
    """A few ε·(|f| + ⟨|g|, |x|⟩): how far rounding alone can move the loss."""

    def slack(x: Any) -> float:
        own = jnp.result_type(x)
        epsilon = jnp.finfo(own).eps if jnp.issubdtype(own, jnp.inexact) else 0
        return max(4 * float(jnp.finfo(wide_dtype(x)).eps), float(epsilon))

    sizes = jax.tree.map(lambda x: slack(x) * jnp.abs(x).astype(dtype), params)
    own_error = slack(value) * jnp.abs(jnp.asarray(value, dtype))
    return own_error + dot(jax.tree.map(jnp.abs, grad), sizes, dtype)


def armijo(
    change_at: Callable[[jax.Array], jax.Array],
    slope: jax.Array,
    noise: jax.Array,
    *,
    anchor: jax.Array,
    capped: Any,
    guess: jax.Array,
    decrease_factor: jax.Array,
    slope_rtol: jax.Array,
    warm_start: bool,
    enabled: jax.Array,
) -> Search:
    """Finds the γ with change_at(γ) ≤ noise − ρ·γ·slope whose larger neighbour fails.

    For a convex loss the accepted grid points are consecutive, so this is the γ that
    backtracking from the cap returns. With `warm_start` the search begins at `guess`
    and closes a bracket; without, it is that backtracking loop. If `capped`, `anchor`
    is the longest step allowed.
    """
    dtype = slope.dtype
    log_factor = jnp.log(decrease_factor)
    limits = jnp.finfo(dtype)

    def index_of(step: jax.Array) -> jax.Array:
        return (jnp.log(step) - jnp.log(anchor)) / log_factor

    def step_at(index: jax.Array) -> jax.Array:
        return anchor * decrease_factor**index

    first = jnp.where(capped, 0, jnp.ceil(index_of(limits.max / 4)))
    last = jnp.floor(index_of(jnp.asarray(limits.tiny)))

    def next_index(bracket: Bracket, step: jax.Array, change: jax.Array) -> jax.Array:
        # Where a parabola through the last trial meets the Armijo line.
        bend = change + step * slope
        margin = (1 - slope_rtol) * step * slope / (2 * bend)
        fitted = jnp.ceil(index_of(step * (margin + jnp.sqrt(margin**2 + noise / bend))))
        # Failing that: bisect a closed bracket, and widen an open one by growing amounts.
        stride = 2 ** bracket.num_trials.astype(dtype)
        fallback = jnp.where(
            bracket.accepted == _FAR,
            bracket.rejected + stride,
            jnp.maximum(
                jnp.floor((bracket.rejected + bracket.accepted) / 2),
                jnp.where(bracket.rejected < first, bracket.accepted - stride, first),
            ),
        )
        trust = jnp.isfinite(fitted) & (bend > 0)
        trust &= bracket.num_trials <= _INTERPOLATED_TRIALS
        index = jnp.where(trust, fitted, fallback)
        return jnp.clip(
            index, bracket.rejected + 1, jnp.minimum(bracket.accepted - 1, last)
        )

    def is_open(bracket: Bracket) -> jax.Array:
        budget = _MAX_TRIALS if warm_start else _MAX_PRINTED_TRIALS
        room = bracket.rejected + 1 < jnp.minimum(bracket.accepted, last + 1)
        return enabled & room & (bracket.num_trials < budget)

    def try_candidate(bracket: Bracket) -> Bracket:
        index = bracket.candidate
        step = step_at(index)
        change = change_at(step)
        finite = jnp.isfinite(change)
        accept = finite & (change <= noise - slope_rtol * step * slope)
        bracket = Bracket(
            rejected=jnp.where(accept, bracket.rejected, index),
            accepted=jnp.where(accept, index, bracket.accepted),
            candidate=index + 1,
            accepted_change=jnp.where(accept, change, bracket.accepted_change),
            hit_wall=jnp.where(accept, bracket.hit_wall, ~finite),
            num_trials=bracket.num_trials + 1,
        )
        if warm_start:
            return bracket._replace(candidate=next_index(bracket, step, change))
        return bracket

    start = jnp.clip(jnp.round(index_of(guess)), first, last) if warm_start else first
    bracket = jax.lax.while_loop(
        is_open,
        try_candidate,
        Bracket(
            rejected=first - 1,
            accepted=jnp.asarray(_FAR, dtype),
            candidate=start,
            accepted_change=jnp.zeros([], dtype),
            hit_wall=jnp.array(False),
            num_trials=jnp.zeros([], jnp.int32),
        ),
    )
    step = step_at(bracket.accepted)
    # A gradient that does not fit the loss also ends near the noise, but passes only
    # thanks to it.
    required = slope_rtol * step * slope
    earned = bracket.accepted_change <= -required
    resolved = required > jnp.where(earned, 2, 1000) * noise
    found = (bracket.accepted < _FAR) & (resolved | ~bracket.hit_wall)
    credible = (bracket.accepted_change < 0) | (bracket.accepted == first)
    return Search(step, found, resolved, credible, bracket.num_trials)
