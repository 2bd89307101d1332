"""The Armijo line search, the paper's Algorithm 4, on the grid anchor · βᵏ."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.branching import run_while
from optax_polyak._base.objective import Rule, Step
from optax_polyak._base.scalars import Scalar, counter, is_positive, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._methods.line import Line

_FAR = 2.0**20  # a grid index that stands for "none found yet"
_INTERPOLATED_TRIALS = 4
_MAX_TRIALS = 40
_MAX_PRINTED_TRIALS = 2000


def satisfies_armijo(
    line: Line, gamma: jax.Array, change: jax.Array, rho: Any
) -> jax.Array:
    """f(x − γ·g) − f(x) ≤ −ρ·γ·‖g‖², to within rounding."""
    return jnp.isfinite(change) & (change <= line.noise - rho * gamma * line.slope)


class Bracket(NamedTuple):
    """Grid indices, held as floats; a larger index is a shorter step."""

    rejected: jax.Array
    accepted: jax.Array
    candidate: jax.Array
    accepted_change: jax.Array  # of the loss
    hit_wall: jax.Array  # the loss at `rejected` was not finite
    num_trials: jax.Array


class Search(NamedTuple):
    gamma: jax.Array
    rejected: jax.Array  # the next longer trial step, or +∞ if γ is γ_max
    is_found: jax.Array
    is_resolved: jax.Array  # the required decrease is well above rounding error
    is_credible: jax.Array  # the loss fell, or no step was rejected
    num_trials: jax.Array
    hit_wall: jax.Array  # the loss at the shortest rejected step was not finite

    def step(self, eta: jax.Array, old: "SearchState", memory: Any) -> Step:
        """A search that is not resolved gives no information, so nothing is remembered.

        The last step size is repeated. If there is none yet, this one is taken.
        """
        has_step = old.armijo_step > 0
        can_repeat = has_step | (is_positive(eta) & self.is_credible)
        usable = self.is_found & jnp.where(self.is_resolved, is_positive(eta), can_repeat)
        new = optax.tree.where(
            self.is_resolved, (self.gamma, old.met_kink, memory), old[1:]
        )
        state = SearchState(self.num_trials, *new)
        return Step(eta, usable, state, repeats=~self.is_resolved & has_step)


class SearchState(NamedTuple):
    num_linesearch_steps: jax.Array  # losses that the last search evaluated
    armijo_step: jax.Array  # γ_prev, or 0 before the first resolved search
    met_kink: jax.Array  # at the last test of smoothness by `CautiousSearch`
    memory: Any  # the rule's own

    @classmethod
    def first(cls, params: Tree, memory: Any) -> "SearchState":
        return cls(counter(), jnp.zeros([], scalar_dtype(params)), jnp.array(False), memory)


class Searching(Rule):
    """A rule whose state is a `SearchState`."""

    needs = ("params", "value", "value_fn")

    def skip(self, old: SearchState, new: SearchState) -> SearchState:
        return old._replace(num_linesearch_steps=new.num_linesearch_steps)


@dataclasses.dataclass(frozen=True)
class Armijo:
    """The search's settings."""

    max_learning_rate: Scalar | None  # γ_max
    decrease_factor: Scalar  # β
    slope_rtol: Scalar  # ρ
    warm_start: bool
    growth: Scalar | None = None

    def __post_init__(self) -> None:
        cap = self.max_learning_rate
        settings.check_settings(
            decrease_factor=self.decrease_factor, slope_rtol=self.slope_rtol
        )
        settings.check_optional(max_learning_rate=cap, growth=self.growth)
        if self._needs_cap and (cap is None or settings.concrete(cap) == jnp.inf):
            raise ValueError(
                "With `growth` or `warm_start=False` the search backtracks from "
                "`max_learning_rate`: set it to a finite number."
            )

    @property
    def _needs_cap(self) -> bool:
        return self.growth is not None or not self.warm_start

    def longest(self, dtype: Any) -> jax.Array:
        """γ_max, or +∞ if there is none."""
        cap = self.max_learning_rate
        return scalar(jnp.inf if cap is None else cap, dtype)

    def _grid(self, line: Line, previous: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
        """The anchor, the first trial, and whether the anchor is the longest step."""
        dtype, cap = previous.dtype, self.longest(previous.dtype)
        guess = positive_or(previous, 1 / line.slope)
        anchor = jnp.where(cap == jnp.inf, guess, cap)
        if self.growth is not None:
            guess = scalar(self.growth, dtype) * positive_or(previous, jnp.inf)
            anchor = positive_or(jnp.minimum(cap, guess), anchor)
        return anchor, guess, (cap < jnp.inf) | self._needs_cap

    def search(self, line: Line, previous: jax.Array) -> Search:
        """Finds the γ that satisfies Armijo's condition and whose larger neighbour fails.

        For a convex loss the accepted grid points are consecutive, so this is the γ that
        backtracking from the cap returns. With `warm_start` the search begins at the
        `previous` γ and closes a bracket; without, it is that backtracking loop.
        """
        dtype, slope, noise = previous.dtype, line.slope, line.noise
        beta, rho = scalar(self.decrease_factor, dtype), scalar(self.slope_rtol, dtype)
        anchor, guess, is_capped = self._grid(line, previous)
        can_search = jnp.isfinite(line.f.value) & is_positive(slope) & is_positive(anchor)

        def index_of(gamma: jax.Array) -> jax.Array:
            return (jnp.log(gamma) - jnp.log(anchor)) / jnp.log(beta)

        first = jnp.where(is_capped, 0, jnp.ceil(index_of(jnp.finfo(dtype).max / 4)))
        last = jnp.floor(index_of(jnp.asarray(jnp.finfo(dtype).tiny)))

        def next_index(bracket: Bracket, gamma: jax.Array, change: jax.Array) -> jax.Array:
            # Where a parabola through the last trial meets the Armijo line.
            bend = change + gamma * slope
            margin = (1 - rho) * gamma * slope / (2 * bend)
            fitted = jnp.ceil(
                index_of(gamma * (margin + jnp.sqrt(margin**2 + noise / bend)))
            )
            # Failing that: bisect a closed bracket, and widen an open one ever faster.
            stride = 2 ** bracket.num_trials.astype(dtype)
            fallback = jnp.where(
                bracket.accepted == _FAR,
                bracket.rejected + stride,
                jnp.maximum(
                    jnp.floor((bracket.rejected + bracket.accepted) / 2),
                    jnp.where(bracket.rejected < first, bracket.accepted - stride, first),
                ),
            )
            can_interpolate = jnp.isfinite(fitted) & (bend > 0)
            can_interpolate &= bracket.num_trials <= _INTERPOLATED_TRIALS
            index = jnp.where(can_interpolate, fitted, fallback)
            return jnp.clip(
                index, bracket.rejected + 1, jnp.minimum(bracket.accepted - 1, last)
            )

        def is_open(bracket: Bracket) -> jax.Array:
            budget = _MAX_TRIALS if self.warm_start else _MAX_PRINTED_TRIALS
            has_room = bracket.rejected + 1 < jnp.minimum(bracket.accepted, last + 1)
            return can_search & has_room & (bracket.num_trials < budget)

        def try_candidate(bracket: Bracket) -> Bracket:
            index = bracket.candidate
            gamma = anchor * beta**index
            change = line.change_at(gamma)
            holds = satisfies_armijo(line, gamma, change, rho)
            bracket = Bracket(
                rejected=jnp.where(holds, bracket.rejected, index),
                accepted=jnp.where(holds, index, bracket.accepted),
                candidate=index + 1,
                accepted_change=jnp.where(holds, change, bracket.accepted_change),
                hit_wall=jnp.where(holds, bracket.hit_wall, ~jnp.isfinite(change)),
                num_trials=bracket.num_trials + 1,
            )
            if self.warm_start:
                return bracket._replace(candidate=next_index(bracket, gamma, change))
            return bracket

        warm = jnp.clip(jnp.round(index_of(guess)), first, last)
        far, zero = jnp.asarray(_FAR, dtype), jnp.zeros([], dtype)
        start = warm if self.warm_start else first
        bracket = Bracket(first - 1, far, start, zero, jnp.array(False), counter())
        bracket = run_while(is_open, try_candidate, bracket)
        gamma = anchor * beta**bracket.accepted
        # A gradient that does not fit the loss also ends near the noise, but passes only
        # thanks to it.
        required = rho * gamma * slope
        holds_exactly = bracket.accepted_change <= -required
        is_resolved = required > jnp.where(holds_exactly, 2, 1000) * noise
        is_found = (bracket.accepted < _FAR) & (is_resolved | ~bracket.hit_wall)
        is_credible = (bracket.accepted_change < 0) | (bracket.accepted == first)
        # For a batch with no gradient, a proxy says nothing about the loss's curvature.
        if (g := line.f.batch_grad) is not line.f.grad:
            is_resolved &= dot(g, g, dtype, line.f.unit) > 0
        rejected = jnp.where(bracket.accepted == first, jnp.inf, gamma / beta)
        verdicts = is_found, is_resolved, is_credible
        return Search(gamma, rejected, *verdicts, bracket.num_trials, bracket.hit_wall)
