"""Arithmetic on pytrees in float32 or wider, whatever the parameters' dtype."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import positive_or, safe_sqrt

Tree = Any
_LARGEST_JOINED = 4096  # entries; copying a larger leaf would slow the step
# Masks as long as the vector would make the cost quadratic in the number of leaves.
_LONGEST_MASK = 32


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


def _cast(x: Any, dtype: Any) -> jax.Array:
    """`jnp.asarray`, which is slow to trace even where it has nothing to do."""
    is_done = isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type
    return x if is_done else jnp.asarray(x, dtype)


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: _cast(leaf, wide_dtype(leaf)), tree)


def fill_shapes(params: Tree) -> Tree:
    """With zeros for each `ShapeDtypeStruct`, which `init` takes as Optax's own does."""
    return jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x, params
    )


def cast_like(tree: Tree, other: Tree) -> Tree:
    """Unlike `optax.tree.cast_like`, takes Python numbers as leaves of either tree."""
    return jax.tree.map(lambda x, y: _cast(x, jnp.result_type(y)), tree, other)


def same_shapes(tree: Tree, other: Tree) -> bool:
    """Chex's assertion of this can be switched off, and takes no Python numbers."""
    return jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, other)


def paths(tree: Tree) -> list[tuple[str, ...]]:
    """Of the leaves, in words that stay the same as Flax and Orbax convert the tree."""

    def words(keys: tuple[Any, ...]) -> tuple[str, ...]:
        path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
        # Flax's variables hold their array as `value`, and some trees leave them out.
        while path[-1:] == ("value",):
            path = path[:-1]
        return path

    return [words(keys) for keys, _ in jax.tree.leaves_with_path(tree)]


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_sharded(tree: Tree) -> bool:
    """Whether any leaf is divided along an explicit mesh axis."""
    return any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(tree))


def joined(tree: Tree, *others: Tree) -> list[list[jax.Array]]:
    """For reductions: the trees' corresponding leaves, with the small ones concatenated.

    XLA compiles a kernel for each reduction of each leaf, which takes most of its time on
    a network. All are cast to the widened dtypes of `tree`.
    """
    leaves, structure = jax.tree.flatten(tree)
    groups = collections.defaultdict(list)
    columns = map(structure.flatten_up_to, others)  # type: ignore[attr-defined]
    for index, row in enumerate(zip(leaves, *columns, strict=True)):
        dtype = wide_dtype(row[0])
        is_apart = is_sharded(row) or np.size(row[0]) > _LARGEST_JOINED
        groups[index if is_apart else dtype.name].append([_cast(x, dtype) for x in row])
    return [
        [jnp.concatenate([x.ravel() for x in xs]) for xs in zip(*rows, strict=True)]
        if len(rows) > 1
        else rows[0]
        for rows in groups.values()
    ]


def absolute_sum(tree: Tree, dtype: Any) -> jax.Array:
    """Without the `abs`, XLA would split the joined leaves again."""
    return sum((abs(x).sum().astype(dtype) for (x,) in joined(tree)), jnp.zeros([], dtype))


def all_finite(tree: Tree) -> jax.Array:
    """By way of a sum, which is several times faster than testing each entry."""
    return jnp.isfinite(absolute_sum(tree, scalar_dtype(tree)))


def squared(x: jax.Array) -> jax.Array:
    """|x|², entry by entry."""
    return jnp.real(x * jnp.conj(x))


def scale(factor: Any, tree: Tree) -> Tree:
    """factor · tree, widened."""
    return jax.tree.map(lambda x: _cast(factor, x.dtype) * x, widen(tree))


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
    total = jnp.zeros([], dtype)
    for x, y in joined(tree, other):
        x = x if unit is None else scale(1 / unit, x)
        total += jnp.real(jnp.conj(x) * y).sum().astype(dtype)
    return total


def _each_part(fn: Callable[..., Any], dtype: Any, leaves: list[jax.Array]) -> jax.Array:
    return jnp.array([fn(x).astype(dtype) for (x,) in joined(leaves)], dtype)


def largest(leaf: jax.Array) -> jax.Array:
    return abs(leaf).max(initial=0)


def norm(
    tree: Tree, dtype: Any, reduce: Callable[..., jax.Array] = _each_part
) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow at the cost of two passes.

    reduce(fn, dtype, leaves) is a vector of fn(part), for parts that cover the leaves.
    """
    leaves = jax.tree.leaves(widen(tree))
    peaks = reduce(largest, dtype, leaves)
    unit = jax.lax.stop_gradient(positive_or(peaks.max(initial=0), 1))
    squares = reduce(lambda x: squared(x / unit.astype(x.dtype)).sum(), dtype, leaves)
    return unit * safe_sqrt(squares.sum())


@jax.jit
def _entry(vector: jax.Array, mask: jax.Array) -> jax.Array:
    return jnp.where(mask, vector, 0).sum()


def entries(vector: jax.Array) -> list[jax.Array]:
    """By masks. A slice has its offset built into its kernel, so XLA compiles each anew."""
    parts = (vector[k : k + _LONGEST_MASK] for k in range(0, len(vector), _LONGEST_MASK))
    return [_entry(part, mask) for part in parts for mask in np.eye(len(part), dtype=bool)]


def computed_once(*scalars: jax.Array) -> list[jax.Array]:
    """XLA repeats a scalar's arithmetic in each leaf's kernel, unless a sum ends it."""
    found = entries(jnp.stack([x.astype(scalar_dtype(scalars)) for x in scalars]))
    return [y.astype(x.dtype) for x, y in zip(scalars, found, strict=True)]


def zero_unless(condition: Any, tree: Tree) -> Tree:
    """A select, since multiplying by zero would keep NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jnp.zeros_like(x)), tree)
