"""The default rule of `adasps` and `adasls`, whose constant comes from the distance moved.

The paper's step size is D/(c·G·√S), and the bound of its Theorem 1 is least for a c in
proportion to 1/R, with R the distance to the minimum. Here R is the furthest distance from
the start so far, as in DoG, and the sum forgets as R grows, as in DoWG. With a bar for a
running mean, the rule is

    k = (R_old/R)²,   n ← k·n + 1,   S ← min(k·S + D, n·D̄)
    η = min(decay·1.2·R·√(D̄/(Ḡ·S)), D/(2·G))

The decay is the factor of `annealing.py`. With no `total_steps`, it is also divided by
√(1 + n/15·√(Ḡ/max Ḡ)). `docs/step_size.md` gives the reason for each term.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base import arguments, settings
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import (
    Scalar,
    counter,
    increment,
    is_positive,
    positive_or,
    scalar,
)
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._heuristics.annealing import Annealing, Counts
from optax_polyak._heuristics.batch_means import BatchMeans
from optax_polyak._heuristics.travel import Travel
from optax_polyak._paper.adasps import polyak_ratio

_GAIN = 1.2  # The first step is a little longer than R, so that R grows at once.
_USUAL_LENGTH = 1000  # The first R assumes this many steps if their number is not given.
_WINDOW = 20  # While the step size is annealed, the means cover a 20th of the run so far.
# In a run of unknown length the decay sets in after this many steps, or periods.
_DELAY_STEPS, _DELAY_PERIODS = 15, 5
_MOST_SCALE = 50  # A larger `c_scale` all but stops the training.


class MeasuredState(NamedTuple):
    counts: Counts
    travel: Travel
    R: jax.Array  # It is 0 before the first usable step.
    S: jax.Array
    n: jax.Array  # the number of terms that S still holds
    means: BatchMeans
    peak: jax.Array  # the highest mean norm so far


@dataclasses.dataclass(frozen=True)
class MeasuredConstant(Rule):
    """By itself it takes Polyak's ratio. `cautious_search.py` gives it the search's γ."""

    c_scale: Scalar
    c: Scalar | None
    annealing: Annealing
    own_share: float = 0.5  # No step size exceeds this share of its own batch's ratio.
    needs = ("value",)

    def __post_init__(self) -> None:
        settings.check_constant(self.c_scale, self.c)
        if (scale := settings.concrete(self.c_scale)) is not None and scale > _MOST_SCALE:
            raise ValueError(
                f"`c_scale`, the first argument, is {scale:g}, but it divides the step "
                f"size: give the length of a run as `total_steps={scale:.0f}`, or keep "
                f"`c_scale` at {_MOST_SCALE} or less."
            )

    def init(self, params: Tree) -> MeasuredState:
        dtype, counts = scalar_dtype(params), Counts(counter(), counter())
        R, S, n, peak, *means = (jnp.zeros([], dtype) for _ in range(8))
        travel = Travel.first(params, dtype)
        return MeasuredState(counts, travel, R, S, n, BatchMeans(*means), peak)

    def step_size(self, state: MeasuredState, f: Objective, d: Direction) -> Step:
        arguments.require_current(state, MeasuredState)
        _, ratio, is_usable = polyak_ratio(f, d)
        step = self.from_ratio(state, f, d, ratio)
        return step._replace(is_usable=is_usable & step.is_usable)

    def from_ratio(
        self, old: MeasuredState, f: Objective, d: Direction, ratio: jax.Array
    ) -> Step:
        dtype, t = f.batch.dtype, old.counts.num_steps
        c_scale, batch = scalar(self.c_scale, dtype), BatchMeans.of(f, d, ratio)
        starts, annealing = old.R == 0, self.annealing
        falls = annealing.total_steps is not None or annealing.restart_every is not None

        distance, travel = old.travel.at(f.batch.params, starts)
        R = jnp.maximum(old.R, c_scale * distance)  # This undoes the division of the steps.
        k = jnp.where(starts | (self.c is not None), 1, old.R / positive_or(R, 1)) ** 2
        n = k * old.n + 1
        weight = _WINDOW / (t.astype(dtype) + _WINDOW) if falls else 1 / n
        means = old.means.towards(batch, jnp.where(starts, 1, weight))
        S = jnp.minimum(jnp.where(starts, n * batch.D, k * old.S + batch.D), n * means.D)
        new = MeasuredState(old.counts, travel, R, S, n, means, old.peak)
        new = new._replace(R=jnp.where(starts, self._first_distance(new, f, ratio), R))
        eta = jnp.minimum(self.planned(new), self.own_share * ratio / c_scale)
        is_usable = jnp.isfinite(eta) & is_positive(batch.D) & is_positive(new.R)

        if not falls:  # These means would never forget a corrupt batch.
            means = means.limited(old.means)
        peak = jnp.maximum(old.peak, means.norm)
        counts = Counts(*map(increment, old.counts))
        # The origin differs only before the first step, and keeping it saves a copy.
        skipped = old._replace(
            counts=old.counts._replace(num_steps=counts.num_steps),
            travel=old.travel._replace(origin=travel.origin),
        )
        new = new._replace(counts=counts, means=means, peak=peak)
        return Step(eta, is_usable, new, skipped)

    def planned(self, state: MeasuredState) -> jax.Array:
        """η before the batch's own cap."""
        means, dtype = state.means, state.R.dtype
        if self.c is None:
            eta = state.R * _per_distance(state)
        else:
            eta = means.ratio / (scalar(self.c, dtype) * jnp.sqrt(positive_or(state.S, 1)))
        # Momentum repeats a gradient in many steps. The more it does, the less d agrees
        # with the batch's own gradient, and the shorter a stable step is.
        odds = means.agreement / jnp.maximum(1 - means.agreement, jnp.finfo(dtype).eps)
        eta = jnp.minimum(eta, 2 * self.own_share * means.ratio * jnp.maximum(odds, 0))
        return eta * self._decay(state, state.counts) / scalar(self.c_scale, dtype)

    def _decay(self, state: MeasuredState, counts: Counts) -> jax.Array:
        factor = self.annealing.factor(counts, state.R.dtype)
        if self.annealing.total_steps is not None or self.c is not None:
            return factor
        period, dtype = self.annealing.restart_every, factor.dtype
        delay = _DELAY_STEPS if period is None else _DELAY_PERIODS * scalar(period, dtype)
        level = state.means.norm / positive_or(jnp.maximum(state.peak, state.means.norm), 1)
        return factor / jnp.sqrt(1 + state.n * level / delay)

    def _first_distance(
        self, state: MeasuredState, f: Objective, ratio: jax.Array
    ) -> jax.Array:
        """The first R. In a migrated state, it is the one that keeps the last step size."""
        dtype, total = f.batch.dtype, self.annealing.total_steps
        last = f.batch.last_step_size * scalar(self.c_scale, dtype)
        last /= self._decay(state, Counts(*(jnp.maximum(n - 1, 0) for n in state.counts)))
        continued = last / positive_or(_per_distance(state), jnp.inf)
        # The longer the run, the more time R has to grow from a safe start.
        steps = scalar(_USUAL_LENGTH if total is None else total, dtype)
        return positive_or(continued, ratio * state.means.norm / steps)

    def after_step(self, state: MeasuredState, f: Objective, update: Tree) -> MeasuredState:
        return state._replace(travel=state.travel.after(update, f.batch.params))


def _per_distance(state: MeasuredState) -> jax.Array:
    """η/R. Along the gradient the agreement is 1, and the norm is √Ḡ."""
    D, _, norm, agreement = state.means
    root = jnp.sqrt(positive_or(D, 1) / positive_or(state.S, 1))
    return _GAIN * root * jnp.maximum(agreement, 0) / positive_or(norm, 1)
