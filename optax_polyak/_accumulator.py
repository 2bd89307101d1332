"""The decay that AdaSPS and AdaSLS share: η = min(ratio · √(S₀/S), η_prev)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._checks import check_optional, check_settings, concrete
from optax_polyak._numerics import Scalar, Sum, counter, is_positive, scalar


class Accumulator(NamedTuple):
    running_sum: Sum  # S
    reference_sum: jax.Array  # S₀, or 0 before the first usable step
    step_bound: jax.Array  # η_prev before any cap, or 0 before the first usable step
    phase: jax.Array  # usable steps since the last restart, modulo its period

    @classmethod
    def empty(cls, dtype: Any) -> "Accumulator":
        return cls(Sum.zero(dtype), jnp.zeros([], dtype), jnp.zeros([], dtype), counter())


def check_constants(c_scale: Scalar, c: Scalar | None, restart_every: Any) -> None:
    check_settings(c_scale=c_scale)
    check_optional(c=c, restart_every=restart_every)
    if c is not None and concrete(c_scale) not in (None, 1):
        raise ValueError("`c` replaces `c_scale`: give only one of them.")


def accumulate(
    memory: Accumulator,
    term: jax.Array,
    ratio: jax.Array,
    *,
    c_scale: Scalar,
    c: Scalar | None,
    restart_every: Scalar | None,
) -> tuple[Accumulator, jax.Array]:
    """Adds `term` to S; returns the memory, with the new η, and whether it is usable."""
    dtype = memory.step_bound.dtype
    running_sum = memory.running_sum.add(term)
    restart = memory.step_bound == 0
    phase = memory.phase
    if restart_every is not None:
        restart |= phase == 0
        phase = (phase + 1) % scalar(restart_every, jnp.int32)
    reference_sum = jnp.where(restart, running_sum.total, memory.reference_sum)
    if c is None:
        decay = jnp.sqrt(reference_sum) / scalar(c_scale, dtype)
    else:
        decay = 1 / scalar(c, dtype)
    step = jnp.minimum(
        ratio * (decay / jnp.sqrt(running_sum.total)),
        jnp.where(restart, jnp.inf, memory.step_bound),
    )
    usable = is_positive(term) & is_positive(step)
    return Accumulator(running_sum, reference_sum, step, phase), usable
