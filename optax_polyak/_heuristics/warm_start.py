"""A faster way to the result of the paper's line search.

The trial steps are anchor·βᵏ, where the anchor is γ_max if there is one. On a convex loss
the accepted ones are consecutive. So any search that finds an accepted step whose longer
neighbour fails has found the step of the paper's loop. This one starts at the previous γ,
and closes a bracket by quadratic interpolation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base import settings
from optax_polyak._base.branching import run_while
from optax_polyak._base.scalars import Scalar, counter, is_positive, positive_or, scalar
from optax_polyak._paper.armijo import Armijo, Trials
from optax_polyak._paper.line import Line

_FAR = 2.0**20  # This index stands for an accepted step until one is found.
_INTERPOLATED_TRIALS = 4  # If these do not close the bracket, the loss is no parabola.
_MAX_TRIALS = 40  # So many are enough to widen and bisect over the whole range of floats.


class _Bracket(NamedTuple):
    """The first three are indices k, held as floats. A larger index is a shorter step."""

    rejected: jax.Array
    accepted: jax.Array
    candidate: jax.Array
    change: jax.Array
    hit_wall: jax.Array
    number: jax.Array


class WarmStarted(Armijo):
    def backtrack(self, line: Line, previous: jax.Array) -> Trials:
        dtype, slope, cap = previous.dtype, line.d.slope, self.longest(previous)
        beta, rho = scalar(self.decrease_factor, dtype), scalar(self.slope_rtol, dtype)
        guess = positive_or(previous, 1 / slope) if self.growth is None else cap
        anchor = jnp.where(cap == jnp.inf, guess, cap)
        can_search = line.goes_downhill & is_positive(anchor)

        def index_of(gamma: jax.Array) -> jax.Array:
            return (jnp.log(gamma) - jnp.log(anchor)) / jnp.log(beta)

        first = jnp.where(cap < jnp.inf, 0, jnp.ceil(index_of(jnp.finfo(dtype).max / 4)))
        last = jnp.floor(index_of(jnp.asarray(jnp.finfo(dtype).tiny)))

        def next_index(new: _Bracket, gamma: jax.Array, change: jax.Array) -> jax.Array:
            # This is where a parabola through the last trial meets Armijo's bound.
            bend = change + gamma * slope
            half = (1 - rho) * gamma * slope / (2 * bend)
            root = gamma * (half + jnp.sqrt(half**2 + line.noise / bend))
            fitted = jnp.ceil(index_of(root))
            fits = jnp.isfinite(fitted) & (bend > 0) & (new.number <= _INTERPOLATED_TRIALS)
            # Otherwise a closed bracket is bisected, and an open one widens ever faster.
            stride = 2 ** new.number.astype(dtype)
            middle = jnp.floor((new.rejected + new.accepted) / 2)
            longer = jnp.where(new.rejected < first, new.accepted - stride, first)
            other = jnp.maximum(middle, longer)
            other = jnp.where(new.accepted == _FAR, new.rejected + stride, other)
            index = jnp.where(fits, fitted, other)
            return jnp.clip(index, new.rejected + 1, jnp.minimum(new.accepted - 1, last))

        def is_open(old: _Bracket) -> jax.Array:
            has_room = old.rejected + 1 < jnp.minimum(old.accepted, last + 1)
            return can_search & has_room & (old.number < _MAX_TRIALS)

        def try_candidate(old: _Bracket) -> _Bracket:
            gamma = anchor * beta**old.candidate
            change = line.change_at(gamma)
            holds = self.holds(line, gamma, change)
            new = old._replace(
                rejected=jnp.where(holds, old.rejected, old.candidate),
                accepted=jnp.where(holds, old.candidate, old.accepted),
                change=jnp.where(holds, change, old.change),
                hit_wall=jnp.where(holds, old.hit_wall, ~jnp.isfinite(change)),
                number=old.number + 1,
            )
            return new._replace(candidate=next_index(new, gamma, change))

        warm = jnp.clip(jnp.round(index_of(guess)), first, last)
        far, zero = jnp.asarray(_FAR, dtype), jnp.zeros([], dtype)
        start = _Bracket(first - 1, far, warm, zero, jnp.array(False), counter())
        end = run_while(is_open, try_candidate, start)
        gamma = jnp.where(end.accepted < _FAR, anchor * beta**end.accepted, 0)
        return Trials(gamma, end.change, end.accepted == first, end.hit_wall, end.number)


def line_search(
    cap: Scalar | None, beta: Scalar, rho: Scalar, warm_start: bool, growth: Any = None
) -> Armijo:
    """The search for the settings of a public function."""
    armijo = (WarmStarted if warm_start else Armijo)(cap, beta, rho, growth)
    has_cap = cap is not None and settings.concrete(cap) != jnp.inf
    if not has_cap and (growth is not None or not warm_start):
        raise ValueError(
            "With `growth` or `warm_start=False` the search backtracks from "
            "`max_learning_rate`: set it to a finite number."
        )
    return armijo
