"""The objective along the line that a search explores."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base.objective import Objective
from optax_polyak._base.scalars import positive_or, scalar
from optax_polyak._base.trees import Tree, add_scale, cast_like, dot, wide_dtype


def rounding_noise(value: Any, grad: Tree, params: Tree, dtype: Any) -> jax.Array:
    """A few ε·(|f| + ⟨|g|, |x|⟩): how far rounding alone can move the loss."""

    def slack(x: Any) -> float:
        own = jnp.result_type(x)
        epsilon = jnp.finfo(own).eps if jnp.issubdtype(own, jnp.inexact) else 0
        return max(4 * float(jnp.finfo(wide_dtype(x)).eps), float(epsilon))

    sizes = jax.tree.map(lambda x: slack(x) * jnp.abs(x).astype(dtype), params)
    own_error = slack(value) * jnp.abs(jnp.asarray(value, dtype))
    return own_error + dot(jax.tree.map(jnp.abs, grad), sizes, dtype)


@dataclasses.dataclass(frozen=True)
class Line:
    """From x downhill along a direction d. Losses are in units of |f(x)|, for range."""

    objective: Objective
    x: Tree
    g: Tree
    d: Tree
    start: jax.Array  # f(x)
    unit: jax.Array
    signed_slope: jax.Array  # ⟨g, d⟩
    noise: jax.Array  # how far rounding alone can move the loss

    @classmethod
    def of(cls, objective: Objective, x: Tree, g: Tree, d: Tree, dtype: Any) -> "Line":
        start = scalar(objective.value, dtype)
        unit = positive_or(abs(start), 1)
        noise = rounding_noise(objective.value, objective.batch_grad, x, dtype) / unit
        return cls(objective, x, g, d, start, unit, dot(g, d, dtype, unit), noise)

    @property
    def slope(self) -> jax.Array:
        """‖g‖² if d is g."""
        return abs(self.signed_slope)

    def change_to(self, point: Tree) -> jax.Array:
        value = self.objective.fn(cast_like(point, self.x))
        return (scalar(value, self.unit.dtype) - self.start) / self.unit

    def change_at(self, gamma: jax.Array) -> jax.Array:
        """f(x − γ·d) − f(x), if d points uphill."""
        return self.change_to(
            add_scale(self.x, -jnp.sign(self.signed_slope) * gamma, self.d)
        )
