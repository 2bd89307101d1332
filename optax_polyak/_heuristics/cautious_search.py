"""The default rule of `adasls`: the measured constant, with the search's γ as the ratio.

A search says nothing of the loss's curvature if it fails, ends in rounding error or ends at
a kink. A typical γ then stands in, so that the run goes on, and leaves a start on kinks.
That step is halved, since a typical γ can be twice what the steepest direction allows.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.arguments import require_current
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import counter, is_positive, positive_or
from optax_polyak._base.trees import Tree
from optax_polyak._heuristics.measured_constant import MeasuredConstant, MeasuredState
from optax_polyak._heuristics.smoothness import tested
from optax_polyak._paper.armijo import SEARCH_NEEDS, Armijo
from optax_polyak._paper.line import Line

_SHORT = 0.25  # A γ below this share of the usual step size is tested for a kink.


class CautiousState(NamedTuple):
    num_linesearch_steps: jax.Array
    armijo_step: jax.Array
    met_kink: jax.Array  # at the last test of smoothness
    memory: MeasuredState


@dataclasses.dataclass(frozen=True)
class CautiousSearch(Rule):
    rule: MeasuredConstant
    armijo: Armijo
    needs = SEARCH_NEEDS

    def init(self, params: Tree) -> CautiousState:
        memory = self.rule.init(params)
        return CautiousState(counter(), jnp.zeros_like(memory.R), jnp.array(False), memory)

    def step_size(self, state: CautiousState, f: Objective, d: Direction) -> Step:
        require_current(state, CautiousState)
        memory, line = state.memory, Line.of(f, d)
        search = self.armijo.search(line, memory.means.ratio)  # It starts at the typical γ.
        is_found = search.is_found & search.is_resolved

        # Until a γ is known, Polyak's ratio |f|/‖g‖² is the typical one.
        typical = positive_or(memory.means.ratio, 1 / positive_or(d.slope, 1))
        typical = jnp.minimum(typical, self.armijo.longest(typical))
        planned = self.rule.planned(memory)
        usual = jnp.minimum(typical, planned)
        is_short = search.gamma < jnp.where(state.met_kink, typical, _SHORT * usual)
        is_due = is_found & (is_short | (memory.R == 0))
        is_tested, is_trusted, count = tested(line, self.armijo, search, is_due, planned)
        met_kink = jnp.where(is_tested, ~is_trusted, state.met_kink)
        is_known = is_found & is_trusted
        gamma = jnp.where(is_known, search.gamma, typical)

        step = self.rule.from_ratio(memory, f, d, gamma)
        is_usable = is_positive(d.slope) & (is_found | ~search.trials.hit_wall)
        new = CautiousState(count, gamma, met_kink, step.state)
        old = state._replace(num_linesearch_steps=count, memory=step.state_if_skipped)
        eta = jnp.where(is_known, 1, 0.5) * step.size
        return Step(eta, step.is_usable & is_usable, new, old)

    def after_step(self, state: CautiousState, f: Objective, update: Tree) -> CautiousState:
        return state._replace(memory=self.rule.after_step(state.memory, f, update))
