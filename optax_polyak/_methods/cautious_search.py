"""The default rule of `adasls`: the measured constant, with the search's γ as the ratio.

A search says nothing of the loss's curvature if it fails, ends in rounding error or ends at
a kink. A typical γ then stands in, so that the run goes on, and leaves a start on kinks.
That step is halved, since a typical γ can be twice what the steepest direction allows.
"""

import dataclasses

import jax.numpy as jnp

from optax_polyak._base.arguments import require_current
from optax_polyak._base.branching import run_if
from optax_polyak._base.objective import Direction, Objective, Step
from optax_polyak._base.scalars import counter, is_positive, positive_or
from optax_polyak._base.trees import Tree
from optax_polyak._methods.armijo import Armijo, Searching, SearchState
from optax_polyak._methods.line import Line
from optax_polyak._methods.measured_constant import MeasuredConstant
from optax_polyak._methods.smoothness import is_smooth

_SHORT = 0.25  # A γ below this share of the usual step size is tested for a kink.


@dataclasses.dataclass(frozen=True)
class CautiousSearch(Searching):
    rule: MeasuredConstant
    armijo: Armijo

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, self.rule.init(params))

    def step_size(self, state: SearchState, f: Objective, d: Direction) -> Step:
        require_current(state, SearchState)
        memory, line = state.memory, Line.of(f, d)
        search = self.armijo.search(line, memory.means.ratio)  # from the typical γ
        is_found = search.is_found & search.is_resolved

        # Until a γ is known, Polyak's ratio |f|/‖g‖² is the typical one.
        typical = positive_or(memory.means.ratio, 1 / positive_or(d.slope, 1))
        typical = jnp.minimum(typical, self.armijo.longest(typical.dtype))
        planned = self.rule.planned(memory)
        usual = jnp.minimum(typical, planned)
        is_short = search.gamma < jnp.where(state.met_kink, typical, _SHORT * usual)
        is_tested = is_found & (is_short | (memory.R == 0)) & (search.rejected < jnp.inf)
        is_trusted, num_probes = run_if(
            is_tested,
            lambda _: is_smooth(line, search.rejected, planned),
            (jnp.array(True), counter()),
        )
        met_kink = jnp.where(is_tested, ~is_trusted, state.met_kink)
        is_known = is_found & is_trusted
        gamma = jnp.where(is_known, search.gamma, typical)

        step = self.rule.from_ratio(memory, f, d, gamma)
        is_usable = step.is_usable & is_positive(d.slope) & (is_found | ~search.hit_wall)
        new = SearchState(search.num_trials + num_probes, gamma, met_kink, step.state)
        return Step(jnp.where(is_known, 1, 0.5) * step.size, is_usable, new)

    def skip(self, old: SearchState, new: SearchState) -> SearchState:
        memory = self.rule.skip(old.memory, new.memory)
        return super().skip(old, new)._replace(memory=memory)

    def after_step(self, state: SearchState, f: Objective, step: Tree) -> SearchState:
        return state._replace(memory=self.rule.after_step(state.memory, f, step))
