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
from optax_polyak._methods.armijo import Armijo, Searching, SearchState
from optax_polyak._methods.line import Line
from optax_polyak._methods.proxy import Proxy


@dataclasses.dataclass(frozen=True, kw_only=True)
class Proposal(Proxy):
    step_size: jax.Array  # along `heading`; 0 if x only goes back from a rejected snapshot
    moves: jax.Array  # False if the step is skipped

    def along(self, d: Direction) -> jax.Array:
        """⟨g, d⟩/‖d‖² times the step size is as safe along d as that is along g."""
        if d.d is self.heading:
            return self.step_size
        square = dot(d.d, d.d, self.batch.dtype, self.unit)
        return self.step_size * positive_or(d.slope / positive_or(square, 1), 1)

    def penalized(self, d: Direction, is_searched: bool) -> tuple[Objective, Direction]:
        """The secants describe the loss alone, and so does a check on their step."""
        return self, d


class Unchecked(Rule):
    def init(self, params: Tree) -> None:
        return None

    def step_size(self, state: None, f: Any, d: Direction) -> Step:
        return Step(f.step_size, f.moves, None)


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
        own = jnp.where(
            step.repeats, positive_or(f.batch.last_step_size, jnp.inf), step.size
        )
        eta = jnp.minimum(f.along(d), jnp.where(is_known, own, jnp.inf))
        new = optax.tree.where(is_known, step.state, self.rule.skip(state, step.state))
        return Step(eta, jnp.isfinite(d.signed_slope), new, direction=step.direction)

    def restart(self, state: Any, when: jax.Array) -> Any:
        return self.rule.restart(state, when)

    def skip(self, old: Any, new: Any) -> Any:
        return self.rule.skip(old, new)

    def after_step(self, state: Any, f: Objective, step: Tree) -> Any:
        return self.rule.after_step(state, f, step)


@dataclasses.dataclass(frozen=True)
class Backtracking(Searching):
    """The paper's Armijo search, with the proposed step as its longest trial.

    A search that fails or ends in rounding error shortens nothing.
    """

    c_scale: Scalar
    armijo: Armijo

    def __post_init__(self) -> None:
        settings.check_constant(self.c_scale, None)

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, None)

    def step_size(self, state: SearchState, f: Any, d: Direction) -> Step:
        c_scale = scalar(self.c_scale, f.batch.dtype)
        longest = jnp.minimum(c_scale * f.along(d), self.armijo.longest(c_scale.dtype))
        armijo = dataclasses.replace(self.armijo, max_learning_rate=longest)
        search = armijo.search(Line.of(f, d), longest)
        gamma = jnp.where(search.is_found & search.is_resolved, search.gamma, longest)
        new = state._replace(num_linesearch_steps=search.num_trials, armijo_step=gamma)
        return Step(gamma / c_scale, jnp.array(True), new)
