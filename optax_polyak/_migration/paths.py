"""A state as a flat mapping, which is the same whichever library stored it."""

import dataclasses
from typing import Any

import jax

from optax_polyak._base.trees import Tree, paths

Path = tuple[str, ...]
Leaves = dict[Path, Any]


def by_path(tree: Tree) -> Leaves:
    return dict(zip(paths(tree), jax.tree.leaves(tree), strict=True))


def under(prefix: Path, leaves: Leaves) -> Leaves:
    return {prefix + path: x for path, x in leaves.items()}


def below(leaves: Leaves, prefix: Path) -> Leaves:
    """The leaves whose paths start with `prefix`, by the rest of their paths."""
    return {p[len(prefix) :]: x for p, x in leaves.items() if p[: len(prefix)] == prefix}


def mismatch(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"`stored` does not fit `like` at /{'/'.join(path)}: {fault}. Make `like` with "
        "the optimizer, its wrappers and the parameters of the run that was stored."
    )


@dataclasses.dataclass(frozen=True)
class Source:
    """A part of a stored state. What is read is removed, so that any loss is noticed."""

    stored: Leaves
    root: Path

    def __truediv__(self, name: str) -> "Source":
        return Source(self.stored, (*self.root, name))

    def has(self, *path: str) -> bool:
        return bool(below(self.stored, self.root + path))

    def take(self, *path: str) -> Any:
        if self.root + path not in self.stored:
            raise mismatch(self.root + path, "the stored state has no such array")
        return self.stored.pop(self.root + path)

    def rest(self) -> Leaves:
        return {path: self.take(*path) for path in below(self.stored, self.root)}

    def move(self, *names: str) -> Leaves:
        """The leaves of these fields, by their paths from the root."""
        return {(k, *p): x for k in names for p, x in (self / k).rest().items()}
