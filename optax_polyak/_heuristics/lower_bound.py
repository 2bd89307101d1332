"""Lowers a Polyak rule's `f_min` when the loss shows that it is no lower bound."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import positive_or, safe_sqrt
from optax_polyak._base.trees import Tree, scalar_dtype

_WEIGHT = (
    0.02  # A batch has this small weight, so that the means lag behind a stalling gap.
)
_STALLED = 1e-4  # A gap below this share of its mean has vanished.


class BoundState(NamedTuple):
    margin: jax.Array  # The bound in use is `f_min` minus this.
    mean_gap: jax.Array  # of the loss above that bound, or 0 before the first step
    mean_norm: jax.Array  # of the gradient
    inner_state: Any


@dataclasses.dataclass(frozen=True)
class CorrectedBound(Rule):
    """A loss below the bound doubles the mean gap or the margin, however far below it is.

    Polyak's steps can also approach a wrong bound without crossing it. At a true bound the
    gradient vanishes with the gap, so a gap that vanishes alone is taken as a crossing.
    """

    inner: Rule
    finds_stalls: bool  # Without this, a true bound leaves the rule's steps as they are.
    needs = ("value",)

    def init(self, params: Tree) -> BoundState:
        margin, gap, norm = (jnp.zeros([], scalar_dtype(params)) for _ in range(3))
        return BoundState(margin, gap, norm, self.inner.init(params))

    def step_size(self, state: BoundState, f: Objective, d: Direction) -> Step:
        margin, mean_gap, mean_norm, inner_state = state
        # Losses above `f_min` let the margin fade, so that one corrupt loss is forgotten.
        margin *= jnp.where(f.value > f.batch.f_min, 1 - _WEIGHT, 1)
        gap, norm = f.value - f.batch.f_min + margin, safe_sqrt(d.slope) * jnp.sqrt(f.size)
        is_wrong = gap < 0
        if self.finds_stalls:
            share = jnp.minimum(norm / positive_or(mean_norm, jnp.inf), 1) ** 2
            is_wrong |= (norm > 0) & (gap <= _STALLED * mean_gap * share)
        # At the first step there is no mean gap, so the bound drops by twice the loss's
        # distance below it. If that is 0 too, it drops by the gradient's norm.
        drop = positive_or(jnp.maximum(mean_gap, margin), positive_or(-2 * gap, norm))
        drop = jnp.where(is_wrong, drop, 0)
        margin, gap = margin + drop, gap + drop

        means = jnp.stack([mean_gap + drop, mean_norm])
        terms = jnp.stack([jnp.maximum(gap, 0), norm])
        means = jnp.where(mean_gap > 0, means + _WEIGHT * (terms - means), terms)
        is_finite = jnp.isfinite(gap + norm) & (norm > 0)
        new: Any = optax.tree.where(is_finite, (margin, *means), state[:3])
        # A loss that is still below the bound is skipped, but the bound stays lowered.
        kept: Any = optax.tree.where(new[0] > state.margin, new, state[:3])
        batch = dataclasses.replace(f.batch, f_min=f.batch.f_min - margin)
        step = self.inner.step_size(inner_state, dataclasses.replace(f, batch=batch), d)
        return step._replace(
            state=BoundState._make((*new, step.state)),
            state_if_skipped=BoundState._make((*kept, step.state_if_skipped)),
        )

    def after_step(self, state: BoundState, f: Objective, update: Tree) -> BoundState:
        return state._replace(
            inner_state=self.inner.after_step(state.inner_state, f, update)
        )
