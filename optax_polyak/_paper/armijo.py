"""The Armijo line search: the paper's Algorithm 4.

γ ← γ_max
while f(x − γ·g) > f(x) − ρ·γ·‖g‖²:  γ ← β·γ
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.branching import run_while
from optax_polyak._base.objective import Step
from optax_polyak._base.scalars import Scalar, counter, is_positive, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._paper.line import Line

SEARCH_NEEDS = "params", "value", "value_fn"
_MAX_TRIALS = 2000  # This ends a search whose β is so near 1 that it would all but hang.


class Trials(NamedTuple):
    """What a search has found so far."""

    gamma: jax.Array  # the step that was accepted, or 0 if none was
    change: jax.Array  # of the loss, at that step
    is_longest: jax.Array  # whether that step is γ_max
    hit_wall: jax.Array  # whether the loss at the shortest rejected step was not finite
    number: jax.Array  # of the losses that were evaluated


class SearchState(NamedTuple):
    num_linesearch_steps: jax.Array  # the losses that the last search evaluated
    armijo_step: jax.Array  # the last γ, or 0 before the first resolved search
    memory: Any  # the rule's own

    @classmethod
    def first(cls, params: Tree, memory: Any) -> "SearchState":
        return cls(counter(), jnp.zeros([], scalar_dtype(params)), memory)


class Search(NamedTuple):
    gamma: jax.Array
    is_found: jax.Array
    is_resolved: jax.Array  # whether the required decrease is well above rounding error
    trials: Trials

    def step(self, eta: jax.Array, old: SearchState, memory: Any) -> Step:
        """A search that is not resolved gives no information, so nothing is remembered.

        The last step size is then repeated. If there is none yet, `eta` is taken if the
        loss fell or no step was rejected.
        """
        trials, has_step = self.trials, old.armijo_step > 0
        is_credible = is_positive(eta) & ((trials.change < 0) | trials.is_longest)
        is_usable = jnp.where(self.is_resolved, is_positive(eta), has_step | is_credible)
        old = old._replace(num_linesearch_steps=trials.number)
        new = SearchState(trials.number, self.gamma, memory)
        new, repeats = (
            optax.tree.where(self.is_resolved, new, old),
            ~self.is_resolved & has_step,
        )
        return Step(eta, self.is_found & is_usable, new, old, repeats)


@dataclasses.dataclass(frozen=True)
class Armijo:
    max_learning_rate: Scalar | None  # γ_max, for which None is +∞
    decrease_factor: Scalar  # β
    slope_rtol: Scalar  # ρ
    growth: Scalar | None = None  # SLS limits γ_max to this multiple of the previous γ.

    def __post_init__(self) -> None:
        settings.check_settings(
            decrease_factor=self.decrease_factor, slope_rtol=self.slope_rtol
        )
        settings.check_optional(
            max_learning_rate=self.max_learning_rate, growth=self.growth
        )

    def longest(self, previous: jax.Array) -> jax.Array:
        """γ_max, given the previous γ or 0."""
        cap = jnp.inf if self.max_learning_rate is None else self.max_learning_rate
        cap = scalar(cap, previous.dtype)
        if self.growth is None:
            return cap
        grown = scalar(self.growth, previous.dtype) * positive_or(previous, jnp.inf)
        return jnp.minimum(cap, grown)

    def holds(self, line: Line, gamma: jax.Array, change: jax.Array) -> jax.Array:
        """Armijo's condition on the change of the loss, to within rounding."""
        required = scalar(self.slope_rtol, gamma.dtype) * gamma * line.d.slope
        return jnp.isfinite(change) & (change <= line.noise - required)

    def backtrack(self, line: Line, previous: jax.Array) -> Trials:
        gamma_max, dtype = self.longest(previous), previous.dtype
        beta, can_search = scalar(self.decrease_factor, dtype), line.goes_downhill

        def candidate(old: Trials) -> jax.Array:
            return gamma_max * beta ** old.number.astype(dtype)

        def goes_on(old: Trials) -> jax.Array:
            has_room = (candidate(old) >= jnp.finfo(dtype).tiny) & (
                old.number < _MAX_TRIALS
            )
            return can_search & (old.gamma == 0) & has_room

        def try_next(old: Trials) -> Trials:
            gamma = candidate(old)
            change = line.change_at(gamma)
            accepted = Trials(gamma, change, old.number == 0, old.hit_wall, old.number + 1)
            rejected = old._replace(hit_wall=~jnp.isfinite(change), number=old.number + 1)
            return optax.tree.where(self.holds(line, gamma, change), accepted, rejected)

        zero, no = jnp.zeros([], dtype), jnp.array(False)
        return run_while(goes_on, try_next, Trials(zero, zero, no, no, counter()))

    def search(self, line: Line, previous: jax.Array) -> Search:
        """Backtracks, and judges whether the result is more than rounding error."""
        f, trials = line.f, self.backtrack(line, previous)
        required = scalar(self.slope_rtol, previous.dtype) * trials.gamma * line.d.slope
        # A gradient that does not fit the loss also ends a search near the noise, at a step
        # that passes only by the tolerance. Such a step must be far above the noise.
        is_resolved = required > jnp.where(trials.change <= -required, 2, 1000) * line.noise
        is_found = (trials.gamma > 0) & (is_resolved | ~trials.hit_wall)
        # For a batch with no gradient, a proxy says nothing about the loss's curvature.
        if (g := f.batch.grad) is not f.grad:
            is_resolved &= dot(g, g, previous.dtype, f.size) > 0
        return Search(trials.gamma, is_found, is_resolved, trials)
