"""Recognizing the parts of an optimizer's state."""

from typing import Any

import jax
import optax


def find_states(state: optax.OptState, kind: Any) -> list[Any]:
    """The outermost parts of `state` that are of this type."""
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def require_current(state: optax.OptState, kind: type) -> None:
    if not isinstance(state, kind):
        raise TypeError(
            f"`state` is a {type(state).__name__}, not this optimizer's {kind.__name__}: "
            "convert a stored state with polyak.migrate(opt.init(params), state)."
        )
