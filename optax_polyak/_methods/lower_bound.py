"""Lowers a Polyak rule's `f_min` when the loss shows that it is no lower bound."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.objective import Direction, Objective, Step, Wrapper
from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import Tree, scalar_dtype

_WEIGHT = 0.02  # of a batch in the running means, which must lag behind a stalling gap
_STALLED = 1e-4  # of the mean gap


class BoundState(NamedTuple):
    margin: jax.Array  # the bound in use is `f_min` minus this
    mean_gap: jax.Array  # of the loss above that bound; 0 before the first step
    mean_norm: jax.Array  # of the gradient
    inner_state: Any


@dataclasses.dataclass(frozen=True)
class CorrectedBound(Wrapper):
    """A loss below the bound doubles the mean gap or the margin, however far below it is.

    Polyak's steps can also approach a wrong bound without crossing it. At a true bound the
    gradient vanishes with the gap, so a gap that vanishes alone is taken as a crossing.
    """

    finds_stalls: bool  # without that, a true bound leaves the rule's steps as they are

    def init(self, params: Tree) -> BoundState:
        margin, gap, norm = (jnp.zeros([], scalar_dtype(params)) for _ in range(3))
        return BoundState(margin, gap, norm, self.inner.init(params))

    def step_size(self, state: BoundState, f: Objective, d: Direction) -> Step:
        margin, mean_gap, mean_norm, inner_state = state
        # Losses above `f_min` let the margin fade, so that one corrupt loss is forgotten.
        margin *= jnp.where(f.value > f.batch.f_min, 1 - _WEIGHT, 1)
        gap, norm = f.value - f.batch.f_min + margin, safe_sqrt(d.slope) * jnp.sqrt(f.unit)
        is_wrong = gap < 0
        if self.finds_stalls:
            share = jnp.minimum(norm / positive_or(mean_norm, jnp.inf), 1) ** 2
            is_wrong |= (norm > 0) & (gap <= _STALLED * mean_gap * share)
        # The first loss is its own measure. If that is the bound itself, its slope is.
        drop = positive_or(jnp.maximum(mean_gap, margin), positive_or(-2 * gap, norm))
        drop = jnp.where(is_wrong, drop, 0)
        margin, gap = margin + drop, gap + drop

        def add(mean: jax.Array, term: jax.Array) -> jax.Array:
            return jnp.where(state.mean_gap > 0, mean + _WEIGHT * (term - mean), term)

        means = add(mean_gap + drop, jnp.maximum(gap, 0)), add(mean_norm, norm)
        is_finite = jnp.isfinite(gap + norm) & (norm > 0)
        numbers: tuple[Any, Any, Any] = optax.tree.where(
            is_finite, (margin, *means), state[:3]
        )
        batch = dataclasses.replace(f.batch, f_min=f.batch.f_min - margin)
        step = self.inner.step_size(inner_state, dataclasses.replace(f, batch=batch), d)
        return step._replace(state=BoundState(*numbers, step.state))

    def skip(self, old: BoundState, new: BoundState) -> BoundState:
        """A loss that is still below the bound is skipped, but the bound stays lowered."""
        kept: tuple[Any, Any, Any] = optax.tree.where(
            new.margin > old.margin, new[:3], old[:3]
        )
        return BoundState(*kept, super().skip(old, new).inner_state)
