"""The step that untuned SVRG proposes, and the rules that take it or shorten it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, dot
from optax_polyak._paper.armijo import SEARCH_NEEDS, Armijo, SearchState
from optax_polyak._paper.line import Line
from optax_polyak._paper.proxy import Proxy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proposal(Proxy):
    step_size: jax.Array  # along P·g. It is 0 if x only goes back from a rejected snapshot.

    def along(self, d: Direction) -> jax.Array:
        """The step size along d. The factor ⟨g, d⟩/‖d‖² keeps it as safe as along g."""
        if d.d is self.grad or self.scales.reduced is not None:
            return self.step_size
        square = dot(d.d, d.d, self.batch.dtype, self.size)
        return self.step_size * positive_or(d.slope / positive_or(square, 1), 1)

    def penalized(self, d: Direction, is_searched: bool) -> Direction:
        """The secants describe the loss alone, and so does a check on their step."""
        return d


class Unchecked(Rule):
    def step_size(self, state: None, f: Any, d: Direction) -> Step:
        return Step(f.step_size, jnp.array(True), None, None)


@dataclasses.dataclass(frozen=True)
class Checked(Rule):
    """The proposed step size, or that of `rule` if it has one and that is shorter."""

    rule: Rule

    @property
    def needs(self) -> Any:
        return self.rule.needs

    def init(self, params: Tree) -> Any:
        return self.rule.init(params)

    def step_size(self, state: Any, f: Any, d: Direction) -> Step:
        step = self.rule.step_size(state, f, d)
        d, is_known = step.direction or d, step.is_usable & (f.step_size > 0)
        last = positive_or(f.batch.last_step_size, jnp.inf)
        own = jnp.where(is_known, jnp.where(step.repeats, last, step.size), jnp.inf)
        new = optax.tree.where(is_known, step.state, step.state_if_skipped)
        eta, is_usable = jnp.minimum(f.along(d), own), jnp.isfinite(d.signed_slope)
        return step._replace(size=eta, is_usable=is_usable, state=new, repeats=False)

    def after_step(self, state: Any, f: Objective, update: Tree) -> Any:
        return self.rule.after_step(state, f, update)


@dataclasses.dataclass(frozen=True)
class Backtracking(Rule):
    """The paper's Armijo search, with the proposed step as its longest trial.

    A search that fails or ends in rounding error shortens nothing.
    """

    c_scale: Scalar
    armijo: Armijo
    needs = SEARCH_NEEDS

    def __post_init__(self) -> None:
        settings.check_constant(self.c_scale, None)

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, None)

    def step_size(self, state: SearchState, f: Any, d: Direction) -> Step:
        c_scale = scalar(self.c_scale, f.batch.dtype)
        longest = jnp.minimum(c_scale * f.along(d), self.armijo.longest(state.armijo_step))
        armijo = dataclasses.replace(self.armijo, max_learning_rate=longest)
        search = armijo.search(Line.of(f, d), longest)
        gamma = jnp.where(search.is_found & search.is_resolved, search.gamma, longest)
        old = state._replace(num_linesearch_steps=search.trials.number)
        return Step(gamma / c_scale, jnp.array(True), old._replace(armijo_step=gamma), old)
