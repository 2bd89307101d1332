"""The paper's AdaSLS, with a test for kinks. On a smooth loss its steps are the same."""

import jax.numpy as jnp

from optax_polyak._base.scalars import positive_or, scalar
from optax_polyak._heuristics.smoothness import tested
from optax_polyak._paper.adasls import AdaSLS
from optax_polyak._paper.armijo import Search, SearchState
from optax_polyak._paper.line import Line

_LOWERED = 0.95  # A search that would take η below this share of itself is tested.
_MOST_POLYAK = 4  # At ρ = 1/2 this gives twice Polyak's step, beyond which steps diverge.


class PastKinks(AdaSLS):
    """A γ that a kink has made short is replaced by the one that leaves η as it is.

    That is at most a multiple of Polyak's step |f|/‖g‖², so that a long η can still fall.
    """

    def search(self, line: Line, state: SearchState) -> Search:
        search, eta = super().search(line, state), state.memory.eta
        _, (S, S_0, *_) = self.add(state.memory, line.f, 0)
        first = jnp.sqrt(positive_or(S_0, 1))
        c_l = self.constant(scalar(self.armijo.slope_rtol, eta.dtype) * first)
        neutral = eta * c_l * jnp.sqrt(positive_or(S.total, 1))
        is_short = search.is_resolved & (search.gamma < _LOWERED * neutral)
        _, is_smooth, number = tested(line, self.armijo, search, is_short, eta)
        neutral = jnp.minimum(neutral, _MOST_POLYAK / line.d.slope)
        gamma = jnp.where(is_smooth, search.gamma, neutral)
        return search._replace(gamma=gamma, trials=search.trials._replace(number=number))
