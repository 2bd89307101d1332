"""Finding a part of a nested optimizer state."""

from typing import Any

import jax
import optax


def find_states(state: optax.OptState, kind: type) -> list[Any]:
    """The outermost parts of `state` that are of this type."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]
