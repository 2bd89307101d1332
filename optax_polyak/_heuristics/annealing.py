"""The factor of the step size that follows from the step's number alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base import settings
from optax_polyak._base.scalars import Scalar, increment, scalar


class Counts(NamedTuple):
    num_steps: jax.Array  # the skipped ones included
    num_taken: jax.Array  # the others alone, which are what a warm-up counts


@dataclasses.dataclass(frozen=True)
class Annealing:
    """A linear rise, times a linear fall over the run and another over each period."""

    total_steps: Scalar | None
    warmup_steps: Scalar | None
    restart_every: Scalar | None

    def __post_init__(self) -> None:
        settings.check_optional(**vars(self))
        if self.total_steps is None or self.warmup_steps is None:
            return
        total, warmup = map(settings.concrete, (self.total_steps, self.warmup_steps))
        if total is not None and warmup is not None and warmup > total:
            raise ValueError(
                f"`warmup_steps` is {warmup:g}, but the run has only {total:g} steps: "
                "shorten the warm-up, or leave it out."
            )

    def refuse(self) -> None:
        """Raises if a setting is given that the paper's rules lack."""
        if self.total_steps is not None or self.warmup_steps is not None:
            raise ValueError(
                "The paper's rule has no `warmup_steps` and no `total_steps`: leave them "
                "out, or leave `safeguard` on."
            )

    def factor(self, counts: Counts, dtype: Any) -> jax.Array:
        """It is never 0. Past the end of the run it keeps its last value."""

        def share(part: jax.Array, whole: jax.Array) -> jax.Array:
            whole = jnp.maximum(whole, 1)
            return jnp.clip(part, 1, whole).astype(dtype) / whole.astype(dtype)

        factor, t = jnp.ones([], dtype), counts.num_steps
        if self.warmup_steps is not None:
            factor *= share(
                increment(counts.num_taken), scalar(self.warmup_steps, jnp.int32)
            )
        if self.total_steps is not None:
            total = scalar(self.total_steps, jnp.int32)
            factor *= share(total - t, total)
        if self.restart_every is not None:
            period = scalar(self.restart_every, jnp.int32)
            factor *= share(period - t % period, period)
        return factor
