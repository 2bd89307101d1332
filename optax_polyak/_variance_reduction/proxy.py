"""The function that variance reduction hands to its inner optimizer."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, subtract


@dataclasses.dataclass(frozen=True)
class Proxy:
    """F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖², with c = ∇f(w) − ∇f_i(w).

    It travels as `value_fn`, because Optax's line searches refuse unknown keywords.
    Called, it gives F + ‖c‖²/(2μ), which has the lower bound of f_i and so suits any
    optimizer. Our own rules read the parts instead: that constant can be large enough
    to round away the decrease that a line search looks for.
    """

    batch_loss: Callable[[Tree], jax.Array]  # f_i
    batch_value: Scalar | None  # f_i(x_t)
    batch_grad: Tree  # ∇f_i(x_t)
    params: Tree  # x_t
    correction: Tree  # c
    mu: jax.Array
    is_flat: bool  # μ is known to be 0, so F has no lower bound
    polyak_cap: jax.Array | None  # on a Polyak rule's step size, if μ is estimated

    def offset(self) -> jax.Array:
        """‖c‖²/(2μ), or 0 if μ is 0."""
        unit = 2 * positive_or(self.mu, 1)
        offset = dot(self.correction, self.correction, self.mu.dtype, unit)
        return jnp.where(self.mu > 0, offset, 0)

    def without_offset(self, params: Tree) -> jax.Array:
        dtype = self.mu.dtype
        move = subtract(params, self.params)
        extra = dot(self.correction, move, dtype) + self.mu / 2 * dot(move, move, dtype)
        return scalar(self.batch_loss(params), dtype) + extra

    def __call__(self, params: Tree) -> jax.Array:
        return self.without_offset(params) + self.offset()
