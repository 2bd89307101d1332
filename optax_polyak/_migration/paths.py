"""A state as a flat mapping, which is the same whichever library stored it."""

from typing import Any

import jax

from optax_polyak._base.trees import Tree

Path = tuple[str, ...]
Leaves = dict[Path, Any]


def by_path(tree: Tree) -> Leaves:
    """In the tree's order. Flax and Orbax store fields and indices under the same words."""

    def words(keys: tuple[Any, ...]) -> Path:
        path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
        # Flax's variables hold their array as `value`, which some checkpoints leave out.
        while path[-1:] == ("value",):
            path = path[:-1]
        return path

    return {words(keys): leaf for keys, leaf in jax.tree.leaves_with_path(tree)}


def below(leaves: Leaves, prefix: Path) -> Leaves:
    """The leaves whose paths start with `prefix`, by the rest of their paths."""
    return {p[len(prefix) :]: x for p, x in leaves.items() if p[: len(prefix)] == prefix}


def mismatch(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"`stored` does not fit `like` at /{'/'.join(path)}: {fault}. Make `like` with "
        "the optimizer, its wrappers and the parameters of the run that was stored."
    )
