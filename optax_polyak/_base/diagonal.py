"""A diagonal preconditioner P: a factor of the step size for each entry."""

from typing import Any, NamedTuple

import jax
import optax

from optax_polyak._base.trees import Tree, cast_like, dot, joined, scale, widen


class Diagonal(NamedTuple):
    """P is `factor` times `reduced`. The default is the identity.

    The factor is about the length of a gradient. A product with `reduced` therefore keeps a
    squared gradient in range, which saves the pass that would divide the gradient.
    """

    reduced: Tree = None
    factor: Any = 1.0

    @property
    def entries(self) -> Tree:
        return scale(self.factor, self.reduced)

    def times(self, tree: Tree, power: int = 1) -> Tree:
        if self.reduced is None:
            return tree
        factors = jax.tree.map(lambda p: p**power, self.entries)
        return optax.tree.mul(widen(tree), cast_like(factors, widen(tree)))

    def dot(self, x: Tree, y: Tree, dtype: Any, unit: Any = None, power: int = 1) -> Any:
        """⟨x, P^power·y⟩/unit. Scaling the joined leaves compiles far faster."""
        if self.reduced is None:
            return dot(x, y, dtype, unit)
        parts = joined(x, y, self.reduced)
        scaled = [b * p**power for _, b, p in parts]
        factor = self.factor**power / (1 if unit is None else unit)
        return dot([part[0] for part in parts], scaled, dtype) * factor
