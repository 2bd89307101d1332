"""The weights that decoupled weight decay acts on."""

import warnings
from typing import Any

import jax
import optax

from optax_polyak._base.trees import Tree


def decayed_weights(params: Tree, mask: Any) -> Tree:
    """`params`, with zeros for the leaves that `mask` leaves out, as in `optax.adamw`."""
    if mask is False and len(jax.tree.leaves(params)) > 1:
        warnings.warn(
            "`mask` is False, so no leaf is decayed. Under optax.inject_hyperparams, a "
            "callable mask is called as a schedule: pass static_args='mask'.",
            RuntimeWarning,
            stacklevel=2,
        )
    decay = optax.add_decayed_weights(1.0, mask)
    return decay.update(optax.tree.zeros_like(params), decay.init(params), params)[0]
