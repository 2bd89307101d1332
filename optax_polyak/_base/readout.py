"""The contract with an optimizer that `descend` did not build, or that has been wrapped.

Such an optimizer shows a number as an attribute of its state. That state may be inside
Optax's chains and wrappers. Nothing else in a state is read, so no parameter can be taken
for a step size, whatever its name.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

INJECTED = optax.InjectHyperparamsState | optax.InjectStatefulHyperparamsState
# Optax's wrappers keep their inner states in these fields, and `descend` its estimator's.
_INNER = ("inner_state", "inner_states", "inner_opt_state", "fast_state", "estimator")


def links(state: optax.OptState) -> Iterator[Any]:
    """The state of each transformation in a pipeline. A wrapper comes before its inside."""
    if isinstance(state, dict) or type(state) in (tuple, list):
        parts = state.values() if isinstance(state, dict) else state
    else:
        yield state
        parts = [getattr(state, name) for name in _INNER if hasattr(state, name)]
    for part in parts:
        yield from links(part)


def shown(state: optax.OptState, name: str) -> jax.Array | None:
    """The last such number in the pipeline, or None."""
    found = [
        link.hyperparams.get(name)
        if isinstance(link, INJECTED)
        else getattr(link, name, None)
        for link in links(state)
    ]
    # Flax NNX keeps each array in a variable, whose only leaf it is.
    leaves = jax.tree.leaves(found)
    return jnp.real(leaves[-1]) if leaves else None
