"""The proximal operator of a sum of penalties and constraints, in any order of nesting."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base.leaves import is_float
from optax_polyak._base.scalars import scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    same_shapes,
    scale,
    subtract,
)
from optax_polyak._wrappers.penalties import L1, L2
from optax_polyak._wrappers.projection import Projection

Term = Callable[[Tree, jax.Array], Tree]


def _is_separable(term: Term) -> bool:
    return isinstance(term, L1 | L2) or (isinstance(term, Projection) and term.is_separable)


@dataclasses.dataclass(frozen=True)
class Terms:
    """A `Prox`. L2 terms come first, and shorten the step that the others get.

    L1 terms and then boxes can follow each other exactly, since they act on single entries.
    """

    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        if not self.is_separable and len(self.terms) - len(self._of_kind(L2)) > 1:
            raise ValueError(
                "Nested `proximal`s with these penalties would settle on a wrong point: "
                "write the proximal operator of their sum as one function."
            )

    @property
    def is_separable(self) -> bool:
        return all(map(_is_separable, self.terms))

    def value(self, x: Tree) -> jax.Array:
        return jnp.asarray(sum(term.value(x) for term in self._of_kind(L2)))

    def _of_kind(self, kind: type) -> list[Any]:
        return [term for term in self.terms if isinstance(term, kind)]

    def __call__(self, z: Tree, x: Tree, step_size: jax.Array, scales: Tree = None) -> Tree:
        leaves, structure = jax.tree.flatten(z)
        steps = [step_size] * len(leaves)
        if scales is not None and self.is_separable:
            steps = [
                step_size * scalar(factor, step_size.dtype) if is_float(leaf) else step_size
                for leaf, factor in zip(leaves, jax.tree.leaves(scales), strict=True)
            ]
        if ridges := self._of_kind(L2):
            leaves, steps, step_size = self._decay(ridges, z, x, steps, step_size)
        z = jax.tree.unflatten(structure, leaves)
        for term in self._of_kind(L1):
            z = term.by_leaf(z, steps)
        for term in self.terms:
            if not isinstance(term, L1 | L2):
                z = term(z, step_size)
                if not same_shapes(jax.tree.leaves(z), leaves):
                    raise ValueError("`penalty` must return a pytree like the parameters.")
        return z

    def _decay(
        self, ridges: list[L2], z: Tree, x: Tree, steps: list[Any], step_size: jax.Array
    ) -> tuple[list[Any], list[Any], jax.Array]:
        """The proximal step of λ/2·x² is a gradient step of size η/(1 + η·λ).

        A term that is not separable needs one step size, so then the largest λ sets it.
        """
        strengths: list[Any] = [
            None if row[0] is None else sum(scalar(x, step_size.dtype) for x in row)
            for row in zip(*(term.strengths(z) for term in ridges), strict=True)
        ]
        peaks = [x.max(initial=0) for x in strengths if x is not None]
        largest = jnp.array(peaks).max(initial=0)

        def leaf(z: Any, x: Any, step: Any, strength: Any) -> tuple[Any, Any]:
            if strength is None:
                return z, step
            share = 1 / (1 + step * (strength if self.is_separable else largest))
            move = add_scale(scale(share, subtract(z, x)), -share * step * strength, x)
            return cast_like(add_scale(x, 1, move), z), share * step

        rows = [*map(leaf, jax.tree.leaves(z), jax.tree.leaves(x), steps, strengths)]
        shortest = step_size / (1 + step_size * largest)
        return [row[0] for row in rows], [row[1] for row in rows], shortest
