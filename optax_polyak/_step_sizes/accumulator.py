"""The decay that AdaSPS and AdaSLS share: η = min(ratio · √(S₀/S), η_prev)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import Scalar, Sum, counter, is_positive, scalar
from optax_polyak._base.settings import check_optional, check_settings, concrete


class Accumulator(NamedTuple):
    """The sums share an array, since each array of a state adds to a small step's time."""

    # S, its compensation, S₀, and η_prev before any cap; all 0 before the first usable step
    values: jax.Array
    phase: jax.Array | None  # usable steps since the last restart, modulo its period

    @classmethod
    def empty(cls, restart_every: Scalar | None, dtype: Any) -> "Accumulator":
        return cls(jnp.zeros(4, dtype), None if restart_every is None else counter())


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
) -> tuple[jax.Array, Accumulator, jax.Array]:
    """Adds `term` to S; returns η, the new memory, and whether they are usable."""
    dtype, phase = memory.values.dtype, memory.phase
    total, excess, reference, previous = memory.values
    running = Sum(total, excess).add(term)
    restart = previous == 0
    if phase is not None:
        restart |= phase == 0
        phase = (phase + 1) % scalar(restart_every, jnp.int32)
    reference = jnp.where(restart, running.total, reference)
    if c is None:
        decay = jnp.sqrt(reference) / scalar(c_scale, dtype)
    else:
        decay = 1 / scalar(c, dtype)
    step = jnp.minimum(
        ratio * (decay / jnp.sqrt(running.total)), jnp.where(restart, jnp.inf, previous)
    )
    memory = Accumulator(jnp.stack([*running, reference, step]), phase)
    return step, memory, is_positive(term) & is_positive(step)
