"""A diagonal preconditioner P: a factor of the step size for each entry."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.trees import Tree, cast_like, dot, joined, widen


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """P is `factor` of each entry of `source`. The default is the identity."""

    source: Tree = None
    factor: Callable[[jax.Array], jax.Array] = jnp.ones_like

    @property
    def is_identity(self) -> bool:
        return self.source is None

    def entries(self) -> Tree:
        return jax.tree.map(self.factor, self.source)

    def times(self, tree: Tree, power: int = 1) -> Tree:
        if self.is_identity:
            return tree
        factors = jax.tree.map(lambda p: p**power, self.entries())
        return optax.tree.mul(widen(tree), cast_like(factors, widen(tree)))

    def dot(self, x: Tree, y: Tree, dtype: Any, unit: Any = None, power: int = 1) -> Any:
        """⟨x, P^power·y⟩/unit. Scaling the joined leaves compiles far faster."""
        if self.is_identity:
            return dot(x, y, dtype, unit)
        parts = joined(x, y, self.source)
        scaled = [b * (self.factor(p.real) ** power).astype(b.dtype) for _, b, p in parts]
        return dot([part[0] for part in parts], scaled, dtype, unit)
