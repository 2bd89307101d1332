"""Parameters as one real vector, and the linear algebra that the methods do on it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.trees import Tree, scalar_dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex leaf takes two slices.

    `ravel_pytree` would make the vector complex, and could then give no real Hessian.
    """

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, params: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten(shapes_of(params))
        return cls(structure, tuple(leaves))

    @property
    def shapes(self) -> Tree:
        return jax.tree.unflatten(self.structure, self.leaves)

    @property
    def size(self) -> int:
        return sum(math.prod(x.shape) * (1 + (x.dtype.kind == "c")) for x in self.leaves)

    @property
    def dtype(self) -> np.dtype:
        return scalar_dtype([x.dtype for x in self.leaves])

    @property
    def coarsest_dtype(self) -> np.dtype:
        return max((x.dtype for x in self.leaves), key=lambda t: float(jnp.finfo(t).eps))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.coarsest_dtype).eps)

    def flatten(self, tree: Tree) -> jax.Array:
        parts = []
        for leaf in jax.tree.leaves(tree):
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in parts])

    def unflatten(self, x: jax.Array) -> Tree:
        leaves, start = [], 0
        for like in self.leaves:
            leaf = x[start : (start := start + like.size)]
            if like.dtype.kind == "c":
                leaf = jax.lax.complex(leaf, x[start : (start := start + like.size)])
            leaves.append(leaf.reshape(like.shape).astype(like.dtype))
        return jax.tree.unflatten(self.structure, leaves)

    def rounded(self, x: jax.Array) -> jax.Array:
        """The nearest point that the parameters' own dtypes can hold."""
        return self.flatten(self.unflatten(x))


def shapes_of(tree: Tree) -> Tree:
    """Shapes and dtypes alone, without weak types or shardings."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), tree
    )


class Point(NamedTuple):
    x: jax.Array
    value: jax.Array  # on all the data, with the penalty
    grad: jax.Array  # without the penalty


def times(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at the dtype's full precision, which is not the default on accelerators."""
    return jnp.matmul(left, right, precision="highest")


def scramble(words: jax.Array) -> jax.Array:
    """MurmurHash3's finalizer. It compiles in a fifth of the time of `jax.random`."""
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    def solve(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    # On a CPU, batched solves that run side by side can deadlock XLA's pool of threads.
    return jax.lax.platform_dependent(
        jnp.where(jnp.isfinite(matrix), matrix, 0),
        cpu=jax.custom_batching.sequential_vmap(solve),
        default=solve,
    )


class Preconditioner(NamedTuple):
    """P = Vᵀ·diag(weights)·V + diag(diagonal), an estimate of the inverse Hessian."""

    directions: jax.Array
    weights: jax.Array
    diagonal: jax.Array

    def apply(self, v: jax.Array) -> jax.Array:
        along = self.weights * times(self.directions, v)
        return times(along, self.directions) + self.diagonal * v

    def squared_norm(self, v: jax.Array) -> jax.Array:
        """vᵀPv, summed over the rows of `v` if it has several."""
        v = jnp.atleast_2d(v)
        along = times(v, self.directions.T)
        low_rank = (self.weights[None] * along * along).sum()
        return low_rank + (self.diagonal[None] * v * v).sum()
