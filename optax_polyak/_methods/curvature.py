"""The proxy's μ: given, or with `mu=None` taken from an estimate L of the curvature.

The estimate also caps the step size at 1/L, and restarts its decay at each snapshot.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.objective import Direction
from optax_polyak._base.scalars import Scalar, is_positive, positive_or, quotient, scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    dot,
    norm,
    scalar_dtype,
    subtract,
)
from optax_polyak._methods.secants import GROWTH, SecantSums
from optax_polyak._methods.snapshots import Outcome, Refresh, Sample, Snapshot

# Of L. The cap keeps the steps safe, and a larger μ would only shorten a line search.
_MU_SHARE = 0.01
# The share of the batch's gap that a step may predict to remove. This stops the steps that
# a snapshot with a very long gradient would cause.
_MAX_FALL = 0.25
# An epoch's steps need not shrink the error along s by more than e to this power. Longer
# steps would add noise, and gain nothing before the next snapshot.
_ENOUGH = 16
_SLIGHT = 1e-3  # of the loss
_ALIKE = 100  # the ratio of two squared norms
_SHRINK, _MAX_PROBES = 8, 16


class Secant(NamedTuple):
    """Of s = x − w and the gradient's change y."""

    ss: jax.Array
    sy: jax.Array  # |⟨s, y⟩|
    yy: jax.Array  # ‖y‖²/unit, which stays in range
    unit: jax.Array

    @classmethod
    def of(cls, s: Tree, y: Tree, L: jax.Array) -> "Secant":
        dtype, unit = L.dtype, positive_or(L, 1)
        return cls(dot(s, s, dtype), abs(dot(s, y, dtype)), dot(y, y, dtype, unit), unit)

    def is_slight(self, value: Scalar | None) -> jax.Array:
        """Whether its two ends have nearly the same loss."""
        return self.sy < _SLIGHT * abs(scalar(0 if value is None else value, self.sy.dtype))

    def suggests_kink(self, batch: Batch, correction: Tree) -> jax.Array:
        """The gradient changes about as much as between batches, and the loss hardly does.

        Such secants would shorten the steps, and so themselves, without end. A smooth loss
        can only pass through this range, since its y vanishes and its correction does not.
        """
        unit = batch.unit  # as for the proxy's depth, so that XLA sums only once
        cc = dot(correction, correction, unit.dtype, unit) * (unit / self.unit)
        is_alike = (self.yy < _ALIKE * cc) & (cc < _ALIKE * self.yy)
        return is_alike & self.is_slight(batch.value)


class Curvature(NamedTuple):
    L: jax.Array  # 0 until it is known
    weight: jax.Array  # the sum of ⟨s, y⟩ over the secants behind L


class Mu:
    """Where μ comes from. Algorithm 1 calls these methods in this order."""

    is_zero = False

    def init(self, params: Tree) -> Any:
        return None

    def observe(self, state: Any, f_i: Sample, snapshot: Snapshot) -> tuple[Any, Any]:
        """What it needs of the old snapshot, and whether that is finite."""
        return None, True

    def refresh(self, state: Any, event: Refresh) -> tuple[Any, Any]:
        return state, True

    def estimate(
        self, state: Any, seen: Any, f_i: Sample, c: Tree, outcome: Outcome
    ) -> tuple[jax.Array, dict[str, Any], Any]:
        """μ, any further fields of the `Objective`, and the new state."""
        raise NotImplementedError

    def after_step(self, state: Any, grad: Tree, step: Tree, epoch_length: Any) -> Any:
        return state


@dataclasses.dataclass(frozen=True)
class GivenMu(Mu):
    mu: Scalar

    def __post_init__(self) -> None:
        settings.check_settings(mu=self.mu)

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return bool(settings.concrete(self.mu) == 0)

    def estimate(
        self, state: Any, seen: Any, f_i: Sample, c: Tree, outcome: Outcome
    ) -> Any:
        return scalar(self.mu, f_i.batch.dtype), {}, state


class _EstimatedMu(Mu):
    def init(self, params: Tree) -> Curvature:
        return Curvature(*(jnp.zeros([], scalar_dtype(params)) for _ in range(2)))

    def estimate(
        self, state: Any, seen: Any, f_i: Sample, c: Tree, outcome: Outcome
    ) -> Any:
        def probe(_: jax.Array) -> jax.Array:
            return positive_or((1 + outcome.epoch_length / _ENOUGH) * _probe(f_i.batch), 0)

        L = run_if((state.L == 0) & outcome.usable, probe, state.L)
        # No secant sees the curvature of weight decay that comes first in a chain.
        decay = f_i.chain.decays.max()
        L = jnp.where((L > 0) & outcome.usable, jnp.maximum(L, decay), L)
        # Early noise fills the sum S, and without restarts the step size never recovers.
        cap, restarts = functools.partial(self._cap, L, f_i), outcome.is_refreshed
        return _MU_SHARE * L, {"cap": cap, "restarts": restarts}, state._replace(L=L)

    def _cap(self, L: jax.Array, f_i: Sample, f: Any, d: Direction, gap: Any) -> jax.Array:
        cap = jnp.where(L > 0, 1 / positive_or(L, 1), 0)
        if d.d is not f.grad:  # ⟨g, d⟩/‖d‖² of it is as safe along d as it is along g
            size = positive_or(norm(d.d, L.dtype), 1)
            cap *= d.slope * (f.unit / size) / size
        if gap is None:
            return cap
        return jnp.minimum(cap, _MAX_FALL * gap / f.unit / positive_or(d.slope, 1))


class SecantMu(_EstimatedMu):
    """L is the mean, weighted by ⟨s, y⟩, of ‖y‖²/⟨s, y⟩ + (T/16)·⟨s, y⟩/‖s‖²."""

    def observe(self, state: Curvature, f_i: Sample, snapshot: Snapshot) -> Any:
        s = subtract(f_i.batch.params, snapshot.point)
        secant = Secant.of(s, subtract(f_i.batch.grad, f_i.snapshot_grad), state.L)
        return secant, ~jnp.isnan(secant.ss + secant.sy + secant.yy)

    def refresh(self, state: Curvature, event: Refresh) -> tuple[Curvature, jax.Array]:
        """Starts the mean again from the full gradients' secant, which may only raise L."""
        s, y = subtract(event.new, event.old)
        secant = Secant.of(s, y, state.L)
        L = positive_or(secant.yy / positive_or(secant.sy, jnp.inf) * secant.unit, 0)
        L = jnp.where(secant.is_slight(event.batch.value), 0, L)
        new = Curvature(jnp.maximum(state.L, L), positive_or(secant.sy, 0))
        new = optax.tree.where(state.L > 0, new, state)
        # This test orders the secant before the snapshot is overwritten.
        return new, ~jnp.isnan(new.L + new.weight)

    def estimate(
        self, state: Any, seen: Any, f_i: Sample, c: Tree, outcome: Outcome
    ) -> Any:
        L, secant = positive_or(state.L, 1), seen
        along = quotient(secant.sy / L, secant.ss) * (outcome.epoch_length / _ENOUGH)
        variation = secant.yy * (secant.unit / L) + secant.sy * along
        # In units of L, so that the step size below is the factor by which the cap grows.
        sums = SecantSums(state.weight, state.weight).add(secant.sy, variation, kept=1)
        new = Curvature(state.L / sums.step_size(1, GROWTH), sums.curvature)
        is_known = outcome.usable & (secant.ss > 0) & ~secant.suggests_kink(f_i.batch, c)
        is_known &= jnp.isfinite(variation) & is_positive(new.L)
        state = optax.tree.where(is_known, new, state)
        return super().estimate(state, seen, f_i, c, outcome)


class SearchMu(_EstimatedMu):
    """A line search measures curvature itself, so the cap only follows its steps.

    That keeps them from growing after a restart, until the search has met the stiffest
    batches. Secants would be far too short at a kink, which the search can tell.
    """

    def _cap(self, L: jax.Array, f_i: Sample, f: Any, d: Direction, gap: Any) -> jax.Array:
        """If the snapshot's gradient is far longer than the batch's, the search cannot see
        where it leads. So that part may predict a fall of at most a share of |f|.
        """
        v, g = (dot(x, x, L.dtype, f.unit) for x in (f.grad, f_i.grad))
        unseen = d.slope * (1 - g / positive_or(v, 1))
        by_loss = jnp.where(unseen > 0, _MAX_FALL / positive_or(unseen, 1), jnp.inf)
        return jnp.minimum(super()._cap(L, f_i, f, d, None), by_loss)

    def after_step(self, state: Any, grad: Tree, step: Tree, epoch_length: Any) -> Any:
        growth, dtype = jnp.minimum(1 + _ENOUGH / epoch_length, GROWTH), state.L.dtype
        L = quotient(abs(dot(grad, step, dtype)), growth * dot(step, step, dtype))
        return state._replace(L=jnp.minimum(positive_or(L, state.L), growth * state.L))


def _probe(batch: Batch) -> jax.Array:
    """‖y‖/‖s‖ on the first batch, for a move s against its gradient g.

    The move starts at twice Polyak's step, and shrinks until ‖y‖ is at most 2‖g‖. Without
    the probe, a start near a minimum would take far too long a step.
    """
    x, dtype = cast_like(batch.params, batch.params), batch.dtype
    value, g = batch.loss(x), batch.grad
    size = positive_or(norm(g, dtype), jnp.inf)

    def shorten(_: Any, old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        t = old[0] / _SHRINK
        point = cast_like(add_scale(x, -t, g), x)
        there, slope = batch.loss(point), batch.grad_fn(point)
        change = norm(subtract(slope, g), dtype) / size
        new = t, jnp.where(jnp.isfinite(there), change, jnp.inf)
        return optax.tree.where(old[1] <= 2, old, new)

    longest = positive_or(2 * abs(scalar(value, dtype)) / size, 1) / size
    start = _SHRINK * longest, longest + jnp.inf
    t, change = jax.lax.fori_loop(0, _MAX_PROBES, shorten, start)
    return jnp.maximum(positive_or(change, 1), 1) / t
