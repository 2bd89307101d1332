"""Telling a pretrained model from a newly initialized one, by its biases and gains."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._heuristics.auto_adamw.batching import reduce_leaves

# In standard deviations. A uniform sample spans about 3.5, and 64 normal draws about 4.7.
_WIDEST_INITIAL_RANGE = 3.8


def looks_pretrained(params: Sequence[jax.Array], dtype: Any) -> jax.Array:
    """Whether most entries of the vectors are in vectors whose distribution has tails.

    Initializers make a vector constant or uniform, and training makes it bell-shaped.
    """

    def has_tails(x: jax.Array) -> jax.Array:
        return jnp.ptp(x.real) ** 2 > _WIDEST_INITIAL_RANGE**2 * x.real.var()

    vectors = [x for x in params if x.ndim == 1 and x.size > 0]
    sizes = np.array([x.size for x in vectors], dtype)
    return (sizes * reduce_leaves(has_tails, dtype, vectors)).sum() > sizes.sum() / 2
