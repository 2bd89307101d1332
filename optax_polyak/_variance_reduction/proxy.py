"""The function that variance reduction hands to its inner optimizer."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, subtract
from optax_polyak._step_sizes.objective import Objective

FLAT_PROXY = (
    "A Polyak rule inside variance reduction needs `mu` above 0: set it, or use "
    "adasvrps(mu=None) to have it estimated."
)


@dataclasses.dataclass(frozen=True)
class Proxy:
    """F(x) = f_i(x) + ⟨c, x − x_t⟩ + μ/2·‖x − x_t‖², with c = ∇f(w) − ∇f_i(w).

    It is passed as `value_fn`. A call returns F + ‖c‖²/(2μ), which has the lower bound
    of f_i and so suits any optimizer. Our own rules use it as an `Objective` instead:
    that constant can be large enough to round away the decrease that a search looks for.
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

    @property
    def step_size_objective(self) -> Objective:
        return self

    def search_fn(self) -> Callable[[Tree], jax.Array]:
        return self.without_offset

    def is_informative(self, unit: jax.Array) -> jax.Array:
        """For a batch without a gradient, the proxy is the correction alone."""
        return dot(self.batch_grad, self.batch_grad, unit.dtype, unit) > 0

    def polyak_gap(self, batch_gap: jax.Array) -> jax.Array:
        if self.is_flat:
            raise ValueError(FLAT_PROXY)
        return jnp.where(self.mu > 0, batch_gap + self.offset(), 0)

    def limit_polyak_step(self, step: jax.Array) -> jax.Array:
        return step if self.polyak_cap is None else jnp.minimum(step, self.polyak_cap)
