"""The weights that decoupled weight decay acts on."""

from typing import Any

import optax

from optax_polyak._base.trees import Tree


def decayed_weights(params: Tree, mask: Any) -> Tree:
    """`params`, with zeros for the leaves that `mask` leaves out, as in `optax.adamw`."""
    decay = optax.add_decayed_weights(1.0, mask)
    return decay.update(optax.tree.zeros_like(params), decay.init(params), params)[0]
