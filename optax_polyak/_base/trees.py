"""Arithmetic on pytrees in float32 or wider, whatever the parameters' dtype."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import positive_or, safe_sqrt

Tree = Any
_LARGEST_JOINED = 4096  # A leaf with more entries is not joined, since copying it is slow.
_LONGEST_MASK = 32  # Longer masks would make the cost quadratic in the number of leaves.


def wide_dtype(leaf: Any) -> np.dtype:
    """The leaf's dtype, or float32 if that is narrower or not floating."""
    dtype = jnp.result_type(leaf)
    is_wide = jnp.issubdtype(dtype, jnp.inexact) and dtype.itemsize >= 4
    return dtype if is_wide else np.dtype(np.float32)


def scalar_dtype(tree: Tree) -> np.dtype:
    """The real dtype of step sizes and sums for these parameters."""
    reals = (np.finfo(wide_dtype(leaf)).dtype for leaf in jax.tree.leaves(tree))
    return np.result_type(np.float32, *reals)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    dtypes = (jnp.result_type(leaf, 1.0) for leaf in jax.tree.leaves(tree))
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def _cast(x: Any, dtype: Any) -> jax.Array:
    """Avoids `jnp.asarray` where that has nothing to do, since it is slow to trace."""
    is_done = isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type
    return x if is_done else jnp.asarray(x, dtype)


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: _cast(leaf, wide_dtype(leaf)), tree)


def fill_shapes(params: Tree) -> Tree:
    """Replaces each `ShapeDtypeStruct` by zeros, so that `init` takes shapes alone."""
    return jax.tree.map(
        lambda x: jnp.zeros_like(x) if isinstance(x, jax.ShapeDtypeStruct) else x, params
    )


def cast_like(tree: Tree, other: Tree) -> Tree:
    """Unlike `optax.tree.cast_like`, takes Python numbers as leaves of either tree."""
    return jax.tree.map(lambda x, y: _cast(x, jnp.result_type(y)), tree, other)


def same_shapes(tree: Tree, other: Tree) -> bool:
    """Unlike Chex's assertion, this cannot be switched off, and takes Python numbers."""
    return jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, other)


def paths(tree: Tree) -> list[tuple[str, ...]]:
    """The leaves' paths, in words that stay the same if Flax or Orbax converts the tree."""

    def words(keys: tuple[Any, ...]) -> tuple[str, ...]:
        path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
        # Flax's variables hold their array as `value`, and some trees leave them out.
        while path[-1:] == ("value",):
            path = path[:-1]
        return path

    return [words(keys) for keys, _ in jax.tree.leaves_with_path(tree)]


def is_sharded(tree: Tree) -> bool:
    """Whether any leaf is divided along an explicit mesh axis."""
    return any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(tree))


def joined(tree: Tree, *others: Tree) -> list[list[jax.Array]]:
    """The trees' corresponding leaves, with the small ones concatenated for a reduction.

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


def all_finite(tree: Tree) -> jax.Array:
    """It tests a sum, which is several times faster than testing each entry."""
    dtype = scalar_dtype(tree)
    # Without the `abs`, XLA would split the joined leaves again.
    return jnp.isfinite(sum(abs(x).sum().astype(dtype) for (x,) in joined(tree)))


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


def dot(tree: Tree, other: Tree, dtype: Any, divisor: Any = None) -> jax.Array:
    """Re⟨tree, other⟩ / divisor.

    Dividing before multiplying matters: a squared gradient leaves float32's range when
    the loss is in very small or very large units, and its ratio to the loss does not.
    """
    total = jnp.zeros([], dtype)
    for x, y in joined(tree, other):
        x = x if divisor is None else scale(1 / divisor, x)
        total += jnp.real(jnp.conj(x) * y).sum().astype(dtype)
    return total


def _each_part(fn: Callable[..., Any], dtype: Any, leaves: list[jax.Array]) -> jax.Array:
    return jnp.array([fn(x).astype(dtype) for (x,) in joined(leaves)], dtype)


def largest(leaf: jax.Array) -> jax.Array:
    return abs(leaf).max(initial=0)


def norm(tree: Tree, dtype: Any, reduce: Callable[..., Any] = _each_part) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow at the cost of two passes.

    reduce(fn, dtype, leaves) is a vector of fn(part), for parts that cover the leaves.
    """
    leaves = jax.tree.leaves(widen(tree))
    peak = reduce(largest, dtype, leaves).max(initial=0)
    peak = jax.lax.stop_gradient(positive_or(peak, 1))
    squares = reduce(lambda x: squared(x / peak.astype(x.dtype)).sum(), dtype, leaves)
    return peak * safe_sqrt(squares.sum())


@jax.jit
def _entry(vector: jax.Array, mask: jax.Array) -> jax.Array:
    return jnp.where(mask, vector, 0).sum()


def entries(vector: jax.Array) -> list[jax.Array]:
    """The entries as scalars. It uses masks, since XLA compiles a kernel for each slice."""
    parts = (vector[k : k + _LONGEST_MASK] for k in range(0, len(vector), _LONGEST_MASK))
    return [_entry(part, mask) for part in parts for mask in np.eye(len(part), dtype=bool)]


def computed_once(*scalars: jax.Array) -> list[jax.Array]:
    """The same scalars, as results of sums.

    XLA would otherwise repeat the arithmetic behind a scalar in the kernel of each leaf.
    """
    found = entries(jnp.stack([x.astype(scalar_dtype(scalars)) for x in scalars]))
    return [y.astype(x.dtype) for x, y in zip(scalars, found, strict=True)]


def zero_unless(condition: Any, tree: Tree) -> Tree:
    """It selects the zeros, since multiplying by zero would keep NaN."""
    return jax.tree.map(lambda x: jnp.where(condition, x, jnp.zeros_like(x)), tree)


class Diagonal(NamedTuple):
    """A diagonal preconditioner P, which is `factor` times `reduced`, or by default 1.

    The factor is about the length of a gradient. A product with `reduced` therefore keeps a
    squared gradient in range, which saves the pass that would divide the gradient.
    """

    reduced: Tree = None
    factor: Any = 1.0

    def times(self, tree: Tree, power: int = 1) -> Tree:
        if self.reduced is None:
            return tree
        factors = jax.tree.map(lambda p: p**power, scale(self.factor, self.reduced))
        return optax.tree.mul(widen(tree), cast_like(factors, widen(tree)))

    def dot(self, x: Tree, y: Tree, dtype: Any, divisor: Any, power: int = 1) -> Any:
        """⟨x, P^power·y⟩/divisor. It joins the leaves first, which compiles far faster."""
        if self.reduced is None:
            return dot(x, y, dtype, divisor)
        parts = joined(x, y, self.reduced)
        scaled = [b * p**power for _, b, p in parts]
        factor = self.factor**power / (1 if divisor is None else divisor)
        return dot([part[0] for part in parts], scaled, dtype) * factor
