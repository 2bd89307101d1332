"""Nesterov's momentum for `auto_svrg`, which also takes a pending extrapolation step."""

import jax
import jax.numpy as jnp

from optax_polyak._base.trees import Tree, add_scale, scale

# The memory, in epochs. A longer one would include steps from before the last
# extrapolation.
_MEMORY = 0.5
# The customary value: more would remember longer than the shortest window of the step
# size's averages.
_MAX_MOMENTUM = 0.9


def momentum_for(epoch_length: jax.Array) -> jax.Array:
    return jnp.clip(1 - (1 / _MEMORY) / epoch_length, 0, _MAX_MOMENTUM)


def accelerate(
    descent: Tree, velocity: Tree, momentum: jax.Array, jumping: jax.Array, reset: jax.Array
) -> tuple[Tree, Tree]:
    """The update and the new velocity.

    If `jumping`, `velocity` is an extrapolation step, which is taken once and in full.
    `reset` sets the velocity to zero.
    """
    kept = jnp.where(jumping | reset, 0, momentum)
    carried = jnp.where(jumping, 1, momentum * kept)
    return (
        add_scale(scale(1 - momentum**2, descent), carried, velocity),
        add_scale(scale(1 - momentum, descent), kept, velocity),
    )
