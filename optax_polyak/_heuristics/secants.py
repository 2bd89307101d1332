"""What the untuned SVRG of `secant_svrg.py` measures from gradients that it has anyway.

With s = x − w and y = ∇f_i(x) − ∇f_i(w), a step shortens s² by 2η·⟨s, y⟩ − η²·‖y‖², which
is most at η = ⟨s, y⟩/‖y‖². Averages of that ratio give the step size and the scales P:

    η = ½·avg|⟨s, y⟩| / avg⟨y, Py⟩,    P_j ∝ avg|s_j·y_j| / avg y_j²

The averages divide s and y by the length of the snapshot's gradient. That keeps their
squares in range, and weighs the epochs alike although the gradient shrinks.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import positive_or, quotient, safe_sqrt
from optax_polyak._base.trees import (
    Diagonal,
    Tree,
    computed_once,
    dot,
    epsilon,
    joined,
    widen,
)

_SAFETY = 0.5  # At twice this share of the ratio, the noise would stop shrinking.
# The step size's averages cover an epoch, but fewer steps are noisy and more are stale.
_LEAST_WINDOW, _MOST_WINDOW = 10, 100
# Entries differ by chance too. A scale within this factor of the typical one is set to 1.
_BAND = 2.7
_FIRST_BAND = 30.0  # One gradient says much less, so the first scales have this band.
_MAX_CHANGE = 4.0  # A scale changes by at most this factor at a snapshot.
_SUM_ERROR = 1e-3  # This bounds the relative rounding error of a long sum.


class Averages(NamedTuple):
    curvature: jax.Array  # avg |⟨s, y⟩|
    variation: jax.Array  # avg ⟨y, Py⟩

    @property
    def step_size(self) -> jax.Array:
        """It is +∞ until some curvature is known."""
        return positive_or(_SAFETY * quotient(self.curvature, self.variation), jnp.inf)

    def add(self, s: Tree, y: Tree, P: Diagonal, epoch: Any, share: Any = 1) -> "Averages":
        """Adds a secant. Its y is multiplied by `share`."""
        dtype, grad_norm = epoch.dtype, P.factor
        curvature = share * (safe_sqrt(abs(dot(s, y, dtype))) / grad_norm) ** 2
        terms = curvature, share**2 * P.dot(y, y, dtype, grad_norm) / grad_norm
        weight = 1 / jnp.clip(epoch, _LEAST_WINDOW, _MOST_WINDOW)
        return Averages(*(a + weight * (b - a) for a, b in zip(self, terms, strict=True)))


class Scales(NamedTuple):
    reduced: Tree  # P over the length of the snapshot's gradient
    curvatures: Tree  # avg |s_j·y_j|
    variations: Tree  # avg y_j²

    @classmethod
    def first(cls, params: Tree) -> "Scales":
        def filled(value: float) -> Tree:
            return jax.tree.map(lambda x: jnp.full_like(x.real, value), widen(params))

        return cls(filled(1), filled(0), filled(0))

    def add(self, s: Tree, y: Tree, grad_norm: Any, epoch: Any, when: Any) -> "Scales":
        """These averages cover two epochs, so that a rare feature is in them."""
        weight = jnp.where(when, 1 / jnp.maximum(2 * epoch, _LEAST_WINDOW), 0)
        add = functools.partial(_add_product, *computed_once(weight, 1 / grad_norm))
        curvatures = jax.tree.map(add, self.curvatures, s, y)
        return Scales(self.reduced, curvatures, jax.tree.map(add, self.variations, y, y))

    def cleared(self) -> "Scales":
        return Scales(self.reduced, *optax.tree.zeros_like(self[1:]))

    def renewed(
        self, grad_norm: jax.Array, grads: tuple[Tree, Tree], is_first: jax.Array
    ) -> Tree:
        """The next P. The first comes from the batch's gradient and the full one."""
        logs = jax.tree.map(functools.partial(_log_scale, is_first), *self[1:], *grads)
        parts = [x for (x,) in joined(logs)]
        count = sum(jnp.isfinite(x).sum(dtype=grad_norm.dtype) for x in parts)
        total = sum(x.sum(where=jnp.isfinite(x)).astype(grad_norm.dtype) for x in parts)
        numbers = computed_once(is_first, total / jnp.maximum(count, 1), grad_norm)
        return jax.tree.map(functools.partial(_scale, *numbers), logs, self.reduced)


@jax.jit  # This and the next two are then traced once for each shape.
def _add_product(weight: Any, factor: Any, mean: jax.Array, a: Any, b: Any) -> jax.Array:
    weight, factor = weight.astype(mean.dtype), factor.astype(mean.dtype)
    term = (factor * abs(a)) * (factor * abs(b))
    return jnp.where(weight > 0, mean + weight * (term - mean), mean)


@jax.jit
def _log_scale(is_first: Any, curvature: Any, variation: Any, g: Any, G: Any) -> jax.Array:
    """The logarithm of P up to a constant, or −∞ for an entry that is not known.

    Curvature grows with the square of a feature's units, and so with that of its gradient.
    The full gradient alone would not do, since most of its entries may be rounding noise.
    """
    size = abs(g).astype(curvature.dtype) + abs(G).astype(curvature.dtype)
    above, below = jnp.where(is_first, 1, curvature), jnp.where(is_first, size, variation)
    ratio = above / positive_or(below, jnp.inf)
    log = jnp.where(is_first, 2, 1) * jnp.log(positive_or(ratio, 1))
    return jnp.where(positive_or(ratio, 0) > 0, log, -jnp.inf)


@jax.jit
def _scale(
    is_first: Any, typical: Any, grad_norm: Any, log: Any, reduced: Any
) -> jax.Array:
    old = positive_or(grad_norm.astype(log.dtype) * reduced, 1)
    log -= typical.astype(log.dtype)
    first = jnp.minimum(log + 2 * math.log(_FIRST_BAND), 0)
    later = log - jnp.clip(log, -math.log(_BAND), math.log(_BAND))
    new = jnp.exp(jnp.where(is_first, first, later))
    new = jnp.where(is_first, new, jnp.clip(new, old / _MAX_CHANGE, old * _MAX_CHANGE))
    return jnp.where(jnp.isfinite(log), new, old)


class BatchShare(NamedTuple):
    """The slope of a regression of ∇f_i(w) on ∇f(w), over all the steps so far.

    It is 1 if the loss is a mean over rows. If the loss is a sum, it is the batch's share.
    """

    slope: jax.Array
    error: jax.Array  # a bound on its standard error
    weight: jax.Array  # of the next batch
    length: jax.Array  # √⟨∇f(w), P∇f(w)⟩, or 0 if there is no ∇f(w)

    @property
    def value(self) -> jax.Array:
        """An estimate that errs towards 1."""
        return jnp.minimum(positive_or(abs(self.slope) + self.error / 2, 1), 1)

    def with_batch(self, product: jax.Array) -> "BatchShare":
        """`product` is ⟨∇f_i(w), P∇f(w)⟩/length."""
        weight = jnp.where(self.length > 0, self.weight, 0)
        term = weight * product / positive_or(self.length, 1)
        slope = (1 - weight) * self.slope + term
        # In newer versions of JAX, the derivative of `hypot` at 0 is NaN.
        error = safe_sqrt(((1 - weight) * self.error) ** 2 + term**2)
        return BatchShare(slope, error, self.weight / (1 + weight), self.length)

    def with_snapshot(self, length: jax.Array) -> "BatchShare":
        """A batch counts by the square of its snapshot's length."""
        shrinking = positive_or(quotient(self.length, length), 1) ** 2
        weight = self.weight / positive_or(
            self.weight + (1 - self.weight) * shrinking, jnp.inf
        )
        return self._replace(weight=weight, length=length)


class LaterLinks(NamedTuple):
    """Whether anything alters the steps after the optimizer, as a projection does.

    A step with scales settles on a wrong point if it is then projected. An optimizer is not
    told what follows it, so this compares where a step should end with where it did.
    """

    distance: jax.Array  # from the snapshot to the end of the last step, or 0 if unknown
    snapshot_norm: jax.Array
    have_acted: jax.Array  # in any step so far

    def after(self, x: Tree, step: Tree, w: Tree) -> "LaterLinks":
        end = [a + b - c for a, b, c in joined(x, step, w)]
        return self._replace(distance=safe_sqrt(dot(end, end, self.distance.dtype)))

    def checked(self, x: Tree, s: Tree) -> "LaterLinks":
        """s = x − w is where the last step has led."""
        found = safe_sqrt(dot(s, s, self.distance.dtype))
        rounding = 2 * epsilon(x) * (self.snapshot_norm + found) + _SUM_ERROR * found
        differs = (self.distance > 0) & (abs(found - self.distance) > rounding)
        return self._replace(have_acted=self.have_acted | differs)
