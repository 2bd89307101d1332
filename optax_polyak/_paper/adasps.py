"""AdaSPS: the paper's Algorithm 2, and with restarts its Algorithm 5.

    D_t = f_i(x_t) − ℓ*,   S_t = D_0 + … + D_t,   c_p = c_scale/√S_0
    η_t = min(D_t/(c_p·‖g_t‖²·√S_t), η_{t−1})

A restart lets η rise again, and the sum so far then takes the place of S_0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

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
from optax_polyak._base.trees import Tree, scalar_dtype

FLAT_PROXY = (
    "A Polyak rule inside variance reduction needs `mu` above 0: set it, or use "
    "adasvrps(mu=None), which needs none."
)


def polyak_ratio(f: Objective, d: Direction) -> tuple[jax.Array, jax.Array, jax.Array]:
    """D, D/‖g‖², and whether a rule may use them. An unusable number is replaced by 1."""
    if f.depth is None:
        raise ValueError(FLAT_PROXY)
    gap = f.value - f.batch.f_min
    D = gap + f.depth + d.height
    ratio = positive_or(D, 1) / f.size / positive_or(d.slope, 1)
    is_usable = (gap >= 0) & is_positive(D) & is_positive(d.slope) & is_positive(ratio)
    return positive_or(D, 1), positive_or(ratio, 1), is_usable


class Accumulator(NamedTuple):
    """The memory of AdaSPS and of AdaSLS. All is 0 before the first usable step."""

    S: Sum  # the sum under the square root
    S_0: jax.Array  # its value at the first step, or at the last restart
    eta: jax.Array  # η_{t−1}, before any cap
    since_start: jax.Array  # the usable steps since then, or 0 if a restart is due


@dataclasses.dataclass(frozen=True)
class Decaying(Rule):
    """What AdaSPS and AdaSLS share: the sum, the constant and the restarts."""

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

    def add(self, old: Accumulator, f: Objective, term: Any) -> tuple[Accumulator, ...]:
        """The memory without this step, and with its term. At a start, η_{t−1} is +∞."""
        if self.restart_every is None:  # The objective may then ask for a restart.
            old = old._replace(since_start=jnp.where(f.restarts, 0, old.since_start))
        S, starts, count = old.S.add(term), old.since_start == 0, increment(old.since_start)
        if self.restart_every is not None:
            count = jnp.where(count < scalar(self.restart_every, jnp.int32), count, 0)
        S_0, eta = jnp.where(starts, S.total, old.S_0), jnp.where(starts, jnp.inf, old.eta)
        return old, Accumulator(S, S_0, eta, count)

    def constant(self, first: jax.Array) -> jax.Array:
        """The paper's c_p or c_l, which is c_scale/first unless `c` is given."""
        if self.c is None:
            return scalar(self.c_scale, first.dtype) / first
        return scalar(self.c, first.dtype)


class AdaSPS(Decaying):
    needs = ("value",)

    def step_size(self, state: Accumulator, f: Objective, d: Direction) -> Step:
        D, ratio, is_usable = polyak_ratio(f, d)
        old, new = self.add(state, f, D)
        c_p = self.constant(jnp.sqrt(new.S_0))
        eta = jnp.minimum(ratio / (c_p * jnp.sqrt(new.S.total)), new.eta)
        return Step(eta, is_usable & is_positive(eta), new._replace(eta=eta), old)
