"""Adam with Nesterov momentum (Dozat, 2016), for one leaf."""

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import safe_sqrt, scalar
from optax_polyak._base.trees import squared

# In steps, 1/(1 − β₂). Between these it is a tenth of the steps so far.
_SHORTEST_MEMORY, _LONGEST_MEMORY, _MEMORY = 50, 1000, 0.1
# The gradients come with a norm near 1, and float32 loses the square of a smaller entry.
_EPSILON = 1e-18


def _precondition(x: jax.Array, mean_square: jax.Array) -> jax.Array:
    return x / (safe_sqrt(mean_square) + _EPSILON).astype(x.dtype)


def slope(grad: jax.Array, mean: jax.Array, mean_square: jax.Array) -> jax.Array:
    """⟨g, m/√v⟩. With the last step's moments, it is positive if that step fell short."""
    return jnp.real(grad.conj() * _precondition(mean, mean_square)).sum()


def square_weight(t: jax.Array, b1: jax.Array, stretch: jax.Array) -> jax.Array:
    """That of step t in the mean square: 1 − β₂, with Adam's correction of the bias.

    β₂ is at least β₁, or m/√v would grow while an entry has no gradient.
    """
    memory = jnp.clip(_MEMORY * t, _SHORTEST_MEMORY * stretch, _LONGEST_MEMORY)
    rate = jnp.minimum(1 / memory, 1 - b1)
    return rate / -jnp.expm1(t * jnp.log1p(-rate))


@jax.jit
def adam_step(
    grad: jax.Array,
    mean: jax.Array,
    mean_square: jax.Array,
    b1: jax.Array,
    weight: jax.Array,
    usable: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The direction and the new moments. Unless `usable`, the moments stay.

    The mean square is stored with its bias corrected. The mean keeps its bias.
    """
    b1, weight = scalar(b1, grad.dtype), scalar(weight, mean_square.dtype)
    mean = jnp.where(usable, grad + b1 * (mean - grad), mean)
    mean_square += jnp.where(usable, weight * (squared(grad) - mean_square), 0)
    direction = _precondition(grad + b1 * (mean - grad), mean_square)
    return direction, mean, mean_square
