"""Adam with Nesterov momentum (Dozat, 2016), for one leaf."""

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import safe_sqrt, scalar
from optax_polyak._base.trees import squared

# Or β₁ if that is more: m/√v would otherwise grow while an entry has no gradient.
_B2 = 0.98
_EPSILON = 1e-8  # Adam's; the gradients come with a norm near 1


def _precondition(x: jax.Array, mean_square: jax.Array) -> jax.Array:
    return x / (safe_sqrt(mean_square) + _EPSILON).astype(x.dtype)


def slope(grad: jax.Array, mean: jax.Array, mean_square: jax.Array) -> jax.Array:
    """⟨g, m/√v⟩. With the last step's moments, it is positive if that step fell short."""
    return jnp.real(grad.conj() * _precondition(mean, mean_square)).sum()


@jax.jit
def adam_step(
    grad: jax.Array,
    mean: jax.Array,
    mean_square: jax.Array,
    b1: jax.Array,
    t: jax.Array,
    usable: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The direction and the moments of step t. Unless `usable`, the moments stay.

    The mean square is stored with its bias corrected. The mean keeps its bias.
    """
    b2 = jnp.maximum(_B2, b1)
    b1, weight = scalar(b1, grad.dtype), scalar((1 - b2) / (1 - b2**t), mean_square.dtype)
    mean = jnp.where(usable, grad + b1 * (mean - grad), mean)
    mean_square += jnp.where(usable, weight * (squared(grad) - mean_square), 0)
    direction = _precondition(grad + b1 * (mean - grad), mean_square)
    return direction, mean, mean_square
