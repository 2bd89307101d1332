"""The objective along the line that a search explores."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base import trees
from optax_polyak._base.objective import Direction, Objective
from optax_polyak._base.scalars import is_positive, positive_or, quotient, scalar
from optax_polyak._base.trees import Tree, cast_like, dot


def _rounding_noise(value: Any, grad: Tree, params: Tree, dtype: Any) -> jax.Array:
    """A few ε·(|f| + ⟨|g|, |x|⟩): how far rounding alone can move the loss."""

    def slack(x: Any) -> float:
        own = jnp.result_type(x)
        epsilon = jnp.finfo(own).eps if jnp.issubdtype(own, jnp.inexact) else 0
        return max(4 * float(jnp.finfo(trees.wide_dtype(x)).eps), float(epsilon))

    sizes = jax.tree.map(lambda x: slack(x) * jnp.abs(x).astype(dtype), params)
    own_error = slack(value) * jnp.abs(jnp.asarray(value, dtype))
    return own_error + dot(jax.tree.map(jnp.abs, grad), sizes, dtype)


@dataclasses.dataclass(frozen=True)
class Line:
    """It leads downhill from x. Its losses are divided by the objective's `size`."""

    f: Objective
    d: Direction
    noise: jax.Array  # how far rounding alone can move the loss

    @classmethod
    def of(cls, f: Objective, d: Direction) -> "Line":
        noise = _rounding_noise(f.batch.value, f.batch.grad, f.batch.params, f.batch.dtype)
        return cls(f, d, noise / f.size)

    @property
    def goes_downhill(self) -> jax.Array:
        return jnp.isfinite(self.f.value) & is_positive(self.d.slope)

    def change_at(self, gamma: jax.Array) -> jax.Array:
        """f(x − γ·d) − f(x), if d points uphill."""
        f, x, sign = self.f, self.f.batch.params, jnp.sign(self.d.signed_slope)
        if f.batch.penalty is None:
            return self._rise(cast_like(trees.add_scale(x, -sign * gamma, self.d.d), x))
        # With s = prox(x − γ·d) − x, a proximal search asks that
        # f(x + s) ≤ f(x) + ⟨g, s⟩ + (1 − ρ)·‖s‖²/γ. That is Armijo's condition on the
        # parabola which is returned here. Only feasible points are tried.
        point = cast_like(f.batch.penalty.end(x, self.d.d, abs(gamma), f.scales), x)
        s = trees.subtract(point, x)
        bend = self._rise(point) - dot(s, f.grad, f.batch.dtype, f.size)
        speed = f.squared_length(trees.scale(1 / positive_or(abs(gamma), 1), s), self.d)
        return bend * positive_or(quotient(self.d.slope, speed), 1) - gamma * self.d.slope

    def _rise(self, point: Tree) -> jax.Array:
        return (scalar(self.f.fn(point), self.f.batch.dtype) - self.f.value) / self.f.size
