"""The rules that the paper compares with. Their public functions give the formulas."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import (
    Scalar,
    Sum,
    counter,
    increment,
    is_positive,
    positive_or,
    scalar,
)
from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._paper.adasps import polyak_ratio
from optax_polyak._paper.armijo import SEARCH_NEEDS, Armijo, SearchState
from optax_polyak._paper.line import Line


class SPSState(NamedTuple):
    eta: jax.Array  # η_{t−1}, which starts at 1


@dataclasses.dataclass(frozen=True)
class SPS(Rule):
    c: Scalar
    max_learning_rate: Scalar | None
    growth: Scalar | None
    needs = ("value",)

    def __post_init__(self) -> None:
        settings.check_settings(c=self.c)
        settings.check_optional(growth=self.growth)

    def init(self, params: Tree) -> SPSState:
        return SPSState(jnp.ones([], scalar_dtype(params)))

    def step_size(self, state: SPSState, f: Objective, d: Direction) -> Step:
        _, ratio, is_usable = polyak_ratio(f, d)
        eta = ratio / scalar(self.c, ratio.dtype)
        if self.growth is not None:
            eta = jnp.minimum(eta, scalar(self.growth, eta.dtype) * state.eta)
        if self.max_learning_rate is not None:  # A scheduled 0 is not remembered.
            cap = positive_or(scalar(self.max_learning_rate, eta.dtype), jnp.inf)
            eta = jnp.minimum(eta, cap)
        return Step(eta, is_usable, SPSState(eta), state)


class DecSPSState(NamedTuple):
    smallest_ratio: jax.Array  # It is 0 before the first usable step.
    num_steps: jax.Array


@dataclasses.dataclass(frozen=True)
class DecSPS(Rule):
    c: Scalar
    max_learning_rate: Scalar | None
    needs = ("value",)

    def __post_init__(self) -> None:
        settings.check_settings(c=self.c)
        settings.check_optional(max_learning_rate=self.max_learning_rate)

    def init(self, params: Tree) -> DecSPSState:
        return DecSPSState(jnp.zeros([], scalar_dtype(params)), counter())

    def step_size(self, state: DecSPSState, f: Objective, d: Direction) -> Step:
        _, ratio, is_usable = polyak_ratio(f, d)
        smallest = jnp.minimum(ratio, positive_or(state.smallest_ratio, jnp.inf))
        eta, count = smallest / scalar(self.c, ratio.dtype), increment(state.num_steps)
        if self.max_learning_rate is not None:
            eta = jnp.minimum(eta, scalar(self.max_learning_rate, eta.dtype))
        eta /= jnp.sqrt(count.astype(eta.dtype))
        return Step(eta, is_usable, DecSPSState(smallest, count), state)


@dataclasses.dataclass(frozen=True)
class SLS(Rule):
    armijo: Armijo
    needs = SEARCH_NEEDS

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, None)

    def step_size(self, state: SearchState, f: Objective, d: Direction) -> Step:
        search = self.armijo.search(Line.of(f, d), state.armijo_step)
        return search.step(search.gamma, state, None)


class AdaGradState(NamedTuple):
    squares: Sum


def adagrad_step(old: Any, g: Tree, rate: Any, b0: Any, divisor: Any = None) -> Step:
    """η = rate/√(b0² + Σ‖g‖²/divisor). The state `old` holds that sum as `squares`."""
    square = dot(g, g, old.squares.total.dtype, divisor)
    squares = old.squares.add(square)
    eta = rate / jnp.sqrt(b0**2 + squares.total)
    is_usable = is_positive(square) & is_positive(squares.total) & jnp.isfinite(eta)
    return Step(eta, is_usable, old._replace(squares=squares), old)


@dataclasses.dataclass(frozen=True)
class AdaGradNorm(Rule):
    learning_rate: Scalar
    b0: Scalar

    def init(self, params: Tree) -> AdaGradState:
        return AdaGradState(Sum.zero(scalar_dtype(params)))

    def step_size(self, state: AdaGradState, f: Objective, d: Direction) -> Step:
        rate, b0 = (scalar(x, f.batch.dtype) for x in (self.learning_rate, self.b0))
        return adagrad_step(state, d.d, rate, b0)


class ScheduleState(NamedTuple):
    num_steps: jax.Array


@dataclasses.dataclass(frozen=True)
class Scheduled(Rule):
    rate: Scalar | optax.Schedule

    def init(self, params: Tree) -> ScheduleState:
        return ScheduleState(counter())

    def step_size(self, state: ScheduleState, f: Objective, d: Direction) -> Step:
        rate = self.rate(state.num_steps) if callable(self.rate) else self.rate
        eta = scalar(rate, f.batch.dtype)
        return Step(
            eta, jnp.isfinite(eta), ScheduleState(increment(state.num_steps)), state
        )
