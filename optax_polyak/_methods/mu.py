"""Where the proxy's μ comes from. `estimated_mu.py` has the rules of `mu=None`."""

import dataclasses
from typing import Any

import jax

from optax_polyak._base import settings
from optax_polyak._base.objective import Objective
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.trees import Tree
from optax_polyak._methods.snapshots import Outcome, Refresh, Sample, Snapshot


class Mu:
    """Algorithm 1 calls these methods in this order."""

    is_zero = False

    def init(self, params: Tree) -> Any:
        return None

    def observe(self, state: Any, f_i: Sample, snapshot: Snapshot) -> tuple[Any, Any, Any]:
        """The new state, what it needs of the old snapshot, and whether that is finite."""
        return state, None, True

    def refresh(self, state: Any, event: Refresh) -> tuple[Any, Any]:
        """The new state, and whether to keep the new snapshot."""
        return state, True

    def estimate(
        self, state: Any, seen: Any, f_i: Sample, outcome: Outcome
    ) -> tuple[jax.Array, dict[str, Any], Any]:
        """μ, any further fields of the `Objective`, and the new state."""
        raise NotImplementedError

    def after_step(self, state: Any, f: Objective, step: Tree, snapshot: Snapshot) -> Any:
        return state


@dataclasses.dataclass(frozen=True)
class GivenMu(Mu):
    mu: Scalar

    def __post_init__(self) -> None:
        settings.check_settings(mu=self.mu)

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return bool(settings.concrete(self.mu) == 0)

    def estimate(self, state: Any, seen: Any, f_i: Sample, outcome: Outcome) -> Any:
        return scalar(self.mu, f_i.batch.dtype), {}, state
