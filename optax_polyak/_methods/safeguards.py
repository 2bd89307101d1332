"""What `adasps` and `adasls` add to the paper's rule by default.

The paper's rule trusts its first batch, and never forgets its worst one. Here the rule's
formula gets the ratio of a typical batch, and the batch's own ratio only caps its own step.
The ratio is D/‖g‖² for AdaSPS and γ for AdaSLS, and a term of the sum S is that times ‖g‖².
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.objective import Direction, Objective, Rule, Step, Wrapper
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, positive_or, scalar
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._methods.accumulator import Accumulator, Decaying
from optax_polyak._methods.back_off import BackOff

_WARMUP_STEPS, _WARMUP_SHARE = 20, 0.2  # the default, and at most this share of a known run


class SafeguardState(NamedTuple):
    num_steps: jax.Array  # the skipped ones included
    num_terms: jax.Array
    mean_term: jax.Array
    typical_ratio: jax.Array  # the mean term over the mean of ‖g‖²
    level: jax.Array  # the highest mean term since the sum was last reset
    back_off: BackOff | None  # a search needs none
    inner_state: Any


@dataclasses.dataclass(frozen=True)
class Safeguarded(Wrapper):
    inner: Decaying
    warmup_steps: Scalar
    total_steps: Scalar | None
    # `benchmarks/safeguards.py` shows what each of the following is for.
    boost: Scalar  # of the formula's step size
    first_share: Scalar  # of the step size, from which the warm-up rises
    window: Scalar = 10  # the means remember about 1/window of the steps so far
    fall: Scalar = 0.9  # of the mean term: a fall to this resets the sum
    rise: Scalar = 2  # of the remembered step size, at such a reset
    own_cap: Scalar = 0.5  # of the batch's own step; a linear decay doubles it
    known_boost: Scalar = 8  # a linear decay to 0 removes the noise of longer steps

    def init(self, params: Tree) -> SafeguardState:
        mean, ratio, level = (jnp.zeros([], scalar_dtype(params)) for _ in range(3))
        inner = self.inner.init(params)
        back_off = None if self.searches else BackOff.first(mean.dtype)
        return SafeguardState(counter(), counter(), mean, ratio, level, back_off, inner)

    def step_size(self, state: SafeguardState, f: Objective, d: Direction) -> Step:
        if f.is_noisy:
            step = self._from_typical_batch(state, f, d)
        else:  # variance reduction has removed what the means guard against
            step = self.inner.step_size(state.inner_state, f, d)
            step = step._replace(state=state._replace(inner_state=step.state))

        def count(x: Scalar) -> jax.Array:
            return scalar(x, f.batch.dtype)

        warmed = (count(state.num_terms) + 1) / jnp.maximum(count(self.warmup_steps), 1)
        left: Any = 1
        if self.total_steps is not None:  # past the end it keeps its last value
            total = count(self.total_steps)
            left = jnp.maximum(total - count(state.num_steps), 1) / total
        eta = step.size * left * self.first_share ** jnp.clip(1 - warmed, 0, 1)
        steps, terms = increment(state.num_steps), increment(state.num_terms)
        new = step.state._replace(num_steps=steps, num_terms=terms)
        if f.is_noisy and new.back_off is not None:
            S, S_0, *_ = self.inner.memory(new.inner_state)
            slope, decay = positive_or(d.slope, 1), left * jnp.sqrt(S_0 / S.total)
            term, norm = step.ratio * slope * f.unit, jnp.sqrt(slope) * jnp.sqrt(f.unit)
            back_off = new.back_off.add(state.num_terms, new.mean_term, term, norm)
            eta, back_off = back_off.limited(eta, jnp.sqrt(term) * decay)
            new = new._replace(back_off=back_off)
        return step._replace(size=eta, state=new)

    def _from_typical_batch(
        self, state: SafeguardState, f: Objective, d: Direction
    ) -> Step:
        rule, dtype = self.inner, f.batch.dtype
        old = rule.memory(state.inner_state)
        # The rule reads its last step size to judge a search, and knows of no boost.
        unboosted = rule.with_memory(
            state.inner_state, old._replace(eta=old.eta / self.boost)
        )
        step = rule.step_size(unboosted, f, d)
        t, ratio = state.num_terms.astype(dtype), positive_or(step.ratio, 1)
        is_new, memory = step.is_resolved | (state.mean_term == 0), rule.memory(step.state)

        # The typical ratio is the batches' harmonic mean, weighted by their terms.
        term = positive_or(ratio * d.slope * f.unit, 1)
        weight = jnp.where(is_new, self.window / (t + self.window), 0)
        kept, added = (1 - weight) * state.mean_term, weight * term
        mean, before = kept + added, positive_or(state.typical_ratio, 1)
        typical = 1 / (kept / mean / before + added / mean / ratio)

        # The decay is for noise. While the terms fall, the run is not limited by that.
        is_warming = t < scalar(self.warmup_steps, dtype)
        has_fallen = mean < self.fall * state.level
        resets = is_warming | has_fallen
        S = optax.tree.where(resets, Sum(mean + term, jnp.zeros_like(mean)), memory.S)
        S_0 = jnp.where(resets, mean, jnp.maximum(memory.S_0, mean))
        level = jnp.where(resets, mean, jnp.maximum(state.level, mean))

        eta = self.boost * typical * rule.decay(S.total, S_0)
        if self.total_steps is None:
            previous = jnp.where(has_fallen, self.rise, 1) * old.previous
            eta = jnp.minimum(eta, jnp.where(is_warming, jnp.inf, previous))
        inner = rule.with_memory(step.state, Accumulator(S, S_0, eta, memory.since_start))
        own = self.own_cap * jnp.minimum(self.boost, 1) * jnp.where(is_new, ratio, typical)
        if self.total_steps is not None:
            eta *= self.known_boost
        has_end = self.total_steps is not None or rule.restart_every is not None
        eta = jnp.minimum(eta, 2 * own if has_end else own)
        if rule.restart_every is not None:  # each period ends at a low level of noise
            period = scalar(rule.restart_every, dtype)
            eta *= jnp.maximum(period - old.since_start.astype(dtype), 1) / period
        new = state._replace(
            mean_term=mean, typical_ratio=typical, level=level, inner_state=inner
        )
        return step._replace(size=eta, state=new, repeats=False)

    def skip(self, old: SafeguardState, new: SafeguardState) -> SafeguardState:
        return super().skip(old, new)._replace(num_steps=new.num_steps)


def safeguarded(
    rule: Decaying, safeguard: bool, warmup_steps: Scalar | None, total_steps: Scalar | None
) -> Rule:
    settings.check_optional(warmup_steps=warmup_steps, total_steps=total_steps)
    if not safeguard:
        if warmup_steps is not None or total_steps is not None:
            raise ValueError(
                "`warmup_steps` and `total_steps` are parts of the safeguards: leave them "
                "out, or leave `safeguard` on."
            )
        return rule
    if warmup_steps is None and total_steps is not None:
        share = _WARMUP_SHARE * scalar(total_steps, jnp.float32)
        warmup_steps = jnp.minimum(_WARMUP_STEPS, share)
    warmup = _WARMUP_STEPS if warmup_steps is None else warmup_steps
    if rule.searches:  # at ρ = 1/2 it then starts from the typical γ
        return Safeguarded(rule, warmup, total_steps, boost=2, first_share=1)
    # Polyak's ratio is too long by whatever part of the loss no parameters can remove.
    return Safeguarded(rule, warmup, total_steps, boost=0.5, first_share=1e-5)
