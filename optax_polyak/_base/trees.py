"""Arithmetic on pytrees in float32 or wider, whatever the parameters' dtype."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import positive_or, safe_sqrt

Tree = Any


def static_field() -> Any:
    """A field of a registered dataclass that is part of its structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


def wide_dtype(leaf: Any) -> np.dtype:
    """The leaf's dtype, or float32 if that is narrower or not floating."""
    dtype = jnp.result_type(leaf)
    is_wide = jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4
    return dtype if is_wide else np.dtype(np.float32)


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of step sizes and sums for these parameters."""
    reals = (np.finfo(wide_dtype(leaf)).dtype for leaf in jax.tree.leaves(tree))
    return np.result_type(np.float32, *reals)


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, wide_dtype(leaf)), tree)


def fill_shapes(params: Tree) -> Tree:
    """With zeros for each `ShapeDtypeStruct`, which `init` takes as Optax's own does."""
    return jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x, params
    )


def cast_like(tree: Tree, other: Tree) -> Tree:
    """Unlike `optax.tree.cast_like`, takes Python numbers as leaves of either tree."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, other)


def same_shapes(tree: Tree, other: Tree) -> bool:
    """Chex's assertion of this can be switched off, and takes no Python numbers."""
    return jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, other)


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def all_finite(tree: Tree) -> jax.Array:
    """By way of the sum, which is several times faster than testing each entry."""
    sums = (x.sum() for x in jax.tree.leaves(widen(tree)))
    return functools.reduce(jnp.logical_and, map(jnp.isfinite, sums), jnp.array(True))


def squared(x: jax.Array) -> jax.Array:
    """|x|², entry by entry."""
    return jnp.real(x * jnp.conj(x))


def scale(factor: Any, tree: Tree) -> Tree:
    """factor · tree, widened."""
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, widen(tree))


def add_scale(tree: Tree, factor: Any, other: Tree) -> Tree:
    """tree + factor · other, widened."""
    tree = widen(tree)
    return optax.tree.add(tree, cast_like(scale(factor, other), tree))


def subtract(tree: Tree, other: Tree) -> Tree:
    tree = widen(tree)
    return optax.tree.sub(tree, cast_like(other, tree))


def dot(tree: Tree, other: Tree, dtype: Any, unit: Any = None) -> jax.Array:
    """Re⟨tree, other⟩ / unit.

    Dividing before multiplying matters: a squared gradient leaves float32's range when
    the loss is in very small or very large units, and its ratio to the loss does not.
    """
    tree = widen(tree) if unit is None else scale(1 / unit, tree)
    products = jax.tree.map(
        lambda x, y: jnp.real(jnp.conj(x) * y).sum().astype(dtype),
        tree,
        cast_like(other, tree),
    )
    return sum(jax.tree.leaves(products), jnp.zeros([], dtype))


def _each_leaf(fn: Callable[..., Any], dtype: Any, leaves: list[jax.Array]) -> jax.Array:
    return jnp.array([fn(x).astype(dtype) for x in leaves], dtype)


def largest(leaf: jax.Array) -> jax.Array:
    return abs(leaf).max(initial=0)


def norm(
    tree: Tree, dtype: Any, reduce: Callable[..., jax.Array] = _each_leaf
) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow at the cost of two passes.

    reduce(fn, dtype, leaves) is the vector of fn(leaf) for all the leaves.
    """
    leaves = jax.tree.leaves(widen(tree))
    peaks = reduce(largest, dtype, leaves)
    unit = jax.lax.stop_gradient(positive_or(peaks.max(initial=0), 1))
    squares = reduce(lambda x: squared(x / unit.astype(x.dtype)).sum(), dtype, leaves)
    return unit * safe_sqrt(squares.sum())


def zero_unless(condition: Any, tree: Tree) -> Tree:
    """A select, since multiplying by zero would keep NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jnp.zeros_like(x)), tree)
