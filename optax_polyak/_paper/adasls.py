"""AdaSLS: the paper's Algorithm 3. Its γ_t comes from the line search of `armijo.py`.

S_t = γ_0·‖g_0‖² + … + γ_t·‖g_t‖²,   c_l = c_scale/(ρ·√S_0)
η_t = min(γ_t/(c_l·√S_t), η_{t−1})
"""

import dataclasses

import jax.numpy as jnp

from optax_polyak._base.objective import Direction, Objective, Step
from optax_polyak._base.scalars import is_positive, positive_or, scalar
from optax_polyak._base.trees import Tree
from optax_polyak._paper.adasps import Decaying
from optax_polyak._paper.armijo import SEARCH_NEEDS, Armijo, Search, SearchState
from optax_polyak._paper.line import Line


@dataclasses.dataclass(frozen=True)
class AdaSLS(Decaying):
    armijo: Armijo
    needs = SEARCH_NEEDS

    def init(self, params: Tree) -> SearchState:
        return SearchState.first(params, super().init(params))

    def search(self, line: Line, state: SearchState) -> Search:
        return self.armijo.search(line, state.armijo_step)

    def step_size(self, state: SearchState, f: Objective, d: Direction) -> Step:
        search = self.search(Line.of(f, d), state)
        gamma, rho = search.gamma, scalar(self.armijo.slope_rtol, f.batch.dtype)
        term = gamma * d.slope * f.size  # γ·‖g‖²
        old, new = self.add(state.memory, f, term)
        c_l = self.constant(rho * jnp.sqrt(positive_or(new.S_0, 1)))
        eta = jnp.minimum(gamma / (c_l * jnp.sqrt(positive_or(new.S.total, 1))), new.eta)
        eta = jnp.where(is_positive(term), eta, 0)
        return search.step(eta, state._replace(memory=old), new._replace(eta=eta))
