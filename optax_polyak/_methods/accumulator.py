"""What AdaSPS and AdaSLS share: the sum S, the previous step size, and restarts."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base import settings
from optax_polyak._base.objective import Rule
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, scalar
from optax_polyak._base.trees import Tree, scalar_dtype


class Accumulator(NamedTuple):
    """All are 0 before the first usable step."""

    S: Sum  # the sum under the square root
    S_0: jax.Array  # its value at the first step, or at the last restart
    eta: jax.Array  # η_{t−1}, before any cap
    since_start: jax.Array  # usable steps since then; 0 if a restart is due

    @property
    def previous(self) -> jax.Array:
        """η_{t−1}, or +∞ at a start."""
        return jnp.where(self.since_start == 0, jnp.inf, self.eta)

    def add(self, term: jax.Array) -> tuple[Sum, jax.Array]:
        """S_t and S_0."""
        S = self.S.add(term)
        return S, jnp.where(self.since_start == 0, S.total, self.S_0)


@dataclasses.dataclass(frozen=True)
class Decaying(Rule):
    """A rule whose state is, or holds, an `Accumulator`."""

    c_scale: Scalar
    c: Scalar | None
    restart_every: Scalar | None

    def __post_init__(self) -> None:
        settings.check_constant(self.c_scale, self.c)
        settings.check_optional(restart_every=self.restart_every)

    def init(self, params: Tree) -> Any:
        dtype = scalar_dtype(params)
        S_0, eta = (jnp.zeros([], dtype) for _ in range(2))
        return Accumulator(Sum.zero(dtype), S_0, eta, counter())

    def constant(self, first: jax.Array) -> jax.Array:
        """The paper's c_p or c_l: c_scale/first, unless `c` is given."""
        if self.c is None:
            return scalar(self.c_scale, first.dtype) / first
        return scalar(self.c, first.dtype)

    def remember(
        self, old: Accumulator, S: Sum, S_0: jax.Array, eta: jax.Array
    ) -> Accumulator:
        count = increment(old.since_start)
        if self.restart_every is not None:
            count = jnp.where(count < scalar(self.restart_every, jnp.int32), count, 0)
        return Accumulator(S, S_0, eta, count)

    def restart(self, state: Any, when: jax.Array) -> Any:
        if self.restart_every is not None:  # which alone decides
            return state
        return state._replace(since_start=jnp.where(when, 0, state.since_start))
