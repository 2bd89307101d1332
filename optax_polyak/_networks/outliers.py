"""Running averages that one wild batch cannot upset, and gradients scaled by one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import counter, increment, is_positive, positive_or
from optax_polyak._base.trees import Tree, norm, scalar_dtype, scale

_WINDOW = 20  # steps that an average remembers
_OUTLIER = 2  # the most that a gradient counts, in typical norms


def averaging_weight(count: jax.Array, dtype: Any) -> jax.Array:
    """Of the latest of `count` terms: a plain mean at first, then a running one."""
    return 1 / jnp.minimum(count, _WINDOW).astype(dtype)


class Typical(NamedTuple):
    """A running geometric mean of the positive terms; 0 until there is one."""

    num_terms: jax.Array
    size: jax.Array

    @classmethod
    def empty(cls, dtype: Any) -> "Typical":
        return cls(counter(), jnp.zeros([], dtype))

    def add(self, term: jax.Array) -> "Typical":
        count = increment(self.num_terms, is_positive(term))
        old = positive_or(self.size, term)
        size = old * (term / old) ** averaging_weight(count, term.dtype)
        return Typical(count, positive_or(size, self.size))


def scale_by_typical_norm() -> optax.GradientTransformation:
    """Divides the gradient by its typical norm, and clips the result to a norm of 2."""

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Typical]:
        length = norm(updates, state.size.dtype)
        state = state.add(length)
        unit = jnp.maximum(state.size, length / _OUTLIER)
        return scale(1 / positive_or(unit, 1), updates), state

    return optax.GradientTransformation(lambda p: Typical.empty(scalar_dtype(p)), update)
