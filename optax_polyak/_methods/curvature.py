"""The estimate L of the curvature, from which `mu=None` takes μ and a cap of 1/L."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.branching import run_if
from optax_polyak._base.scalars import Scalar, is_positive, positive_or, quotient, scalar
from optax_polyak._base.trees import Tree, add_scale, cast_like, dot, norm, subtract
from optax_polyak._methods.pipelines import penalty_curvature
from optax_polyak._methods.secants import GROWTH, SecantSums
from optax_polyak._methods.variance_reduction import Sample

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

    def suggests_kink(self, sample: Sample, correction: Tree) -> jax.Array:
        """The gradient changes about as much as between batches, and the loss hardly does.

        Such secants would shorten the steps, and so themselves, without end. A smooth loss
        can only pass through this range, since its y vanishes and its correction does not.
        """
        unit = sample.unit(self.yy.dtype)  # as in `proxy_depth`, so that XLA sums only once
        cc = dot(correction, correction, unit.dtype, unit) * (unit / self.unit)
        is_alike = (self.yy < _ALIKE * cc) & (cc < _ALIKE * self.yy)
        return is_alike & self.is_slight(sample.value)


class Curvature(NamedTuple):
    """Checkpoints fix the fields' names: read them by the properties."""

    first: jax.Array
    largest: jax.Array

    @property
    def weight(self) -> jax.Array:
        """The sum of ⟨s, y⟩ over the secants behind L."""
        return self.first

    @property
    def L(self) -> jax.Array:
        """0 until it is known, and if μ is given."""
        return self.largest

    @property
    def cap(self) -> jax.Array:
        return jnp.where(self.L > 0, 1 / positive_or(self.L, 1), 0)

    def probed(self, sample: Sample, epoch_length: jax.Array) -> "Curvature":
        """With a first estimate, unless it has one or the batch has no gradient."""

        def probe(old: Curvature) -> Curvature:
            L = (1 + epoch_length / _ENOUGH) * _probe(sample, old.L.dtype)
            return Curvature(old.weight, positive_or(L, 0))

        return run_if(self.L == 0, probe, self)

    def with_batch(
        self, secant: Secant, epoch_length: jax.Array, is_kink: jax.Array
    ) -> "Curvature":
        """L is the mean, weighted by ⟨s, y⟩, of ‖y‖²/⟨s, y⟩ + (T/16)·⟨s, y⟩/‖s‖²."""
        L = positive_or(self.L, 1)
        along = quotient(secant.sy / L, secant.ss) * (epoch_length / _ENOUGH)
        variation = secant.yy * (secant.unit / L) + secant.sy * along
        # In units of L, so that the step size below is the factor by which the cap grows.
        sums = SecantSums(self.weight, self.weight).add(secant.sy, variation, kept=1)
        new = Curvature(sums.curvature, self.L / sums.step_size(1, GROWTH))
        is_known = (secant.ss > 0) & ~is_kink & jnp.isfinite(variation) & is_positive(new.L)
        return optax.tree.where(is_known, new, self)

    def with_penalty(self, sample: Sample) -> "Curvature":
        """No secant sees the curvature of weight decay that comes first in a chain."""
        decay = penalty_curvature(sample.grad, sample.loss_grad, sample.params)
        return Curvature(self.weight, jnp.where(self.L > 0, jnp.maximum(self.L, decay), 0))

    def at_snapshot(self, secant: Secant, value: Scalar | None) -> "Curvature":
        """Starts the mean again from the full gradients' secant, which may only raise L."""
        L = positive_or(secant.yy / positive_or(secant.sy, jnp.inf) * secant.unit, 0)
        L = jnp.where(secant.is_slight(value), 0, L)
        new = Curvature(positive_or(secant.sy, 0), jnp.maximum(self.L, L))
        return optax.tree.where(self.L > 0, new, self)

    def after_search(self, grad: Tree, step: Tree, epoch_length: jax.Array) -> "Curvature":
        """A line search measures curvature itself, so the cap only follows its steps.

        That keeps them from growing after a restart, until the search has met the stiffest
        batches. Secants would be far too short at a kink, which the search can tell.
        """
        growth = jnp.minimum(1 + _ENOUGH / epoch_length, GROWTH)
        slope = abs(dot(grad, step, self.L.dtype))
        L = positive_or(quotient(slope, growth * dot(step, step, self.L.dtype)), self.L)
        return Curvature(self.weight, jnp.minimum(L, growth * self.L))


def _probe(sample: Sample, dtype: Any) -> jax.Array:
    """‖y‖/‖s‖ on the first batch, for a move s against its gradient g.

    The move starts at twice Polyak's step, and shrinks until ‖y‖ is at most 2‖g‖. Without
    the probe, a start near a minimum would take far too long a step.
    """
    x = cast_like(sample.params, sample.params)
    value, g = jax.value_and_grad(sample.loss)(x)
    size = positive_or(norm(g, dtype), jnp.inf)

    def shorten(old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        t = old[0] / _SHRINK
        point = cast_like(add_scale(x, -t, optax.tree.conj(g)), x)
        there, slope = jax.value_and_grad(sample.loss)(point)
        change = norm(subtract(slope, g), dtype) / size
        return t, jnp.where(jnp.isfinite(there), change, jnp.inf)

    longest = positive_or(2 * abs(scalar(value, dtype)) / size, 1) / size
    t, change = jax.lax.fori_loop(
        0,
        _MAX_PROBES,
        lambda _, old: run_if(~(old[1] <= 2), shorten, old),
        (_SHRINK * longest, jnp.asarray(jnp.inf, dtype)),
    )
    return jnp.maximum(positive_or(change, 1), 1) / t
