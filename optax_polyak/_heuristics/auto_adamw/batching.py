"""Computing on many leaves with few distinct kernels, which shortens compilation.

XLA compiles identical kernels once. A slice has its offset built into the kernel that reads
it, so these functions take batches and vectors apart with index arrays and masks.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Stacking copies a leaf, which above this size costs more time than it saves.
_LARGEST_STACKED = 2**16


def _constrained(x: jax.Array, is_divided: bool) -> jax.Array:
    mesh = jax.typeof(x).sharding.mesh
    if not mesh.auto_axes:
        return x
    spec = jax.P(mesh.auto_axes) if is_divided else jax.P()
    return jax.lax.with_sharding_constraint(x, jax.NamedSharding(mesh, spec))


def replicated(x: jax.Array) -> jax.Array:
    """x, whole on each device. XLA then spreads no sharding through it to other arrays."""
    return _constrained(x, is_divided=False)


def divided(x: jax.Array) -> jax.Array:
    """x, with its first axis divided among the devices of its mesh's automatic axes."""
    return _constrained(x, is_divided=True)


def _groups(keys: Sequence[Any]) -> list[list[int]]:
    found = collections.defaultdict(list)
    for index, key in enumerate(keys):
        found[key].append(index)
    return list(found.values())


def map_batches(
    fn: Callable[[jax.Array], jax.Array], batches: Sequence[jax.Array]
) -> list[jax.Array]:
    """[jax.vmap(fn)(x) for x in batches], with the work divided among the devices."""
    results: dict[int, jax.Array] = {}
    for group in _groups([(x.shape[1:], x.dtype) for x in batches]):
        ends = np.cumsum([len(batches[i]) for i in group])
        joined = replicated(jnp.concatenate([replicated(batches[i]) for i in group]))
        joined = replicated(divided(jax.vmap(fn)(divided(joined))))
        for i, end in zip(group, ends, strict=True):
            results[i] = joined[np.arange(end - len(batches[i]), end)]
    return [results[i] for i in range(len(batches))]


def reduce_leaves(
    fn: Callable[..., jax.Array], dtype: Any, *trees: Sequence[jax.Array]
) -> jax.Array:
    """The stack of fn(*leaves), for the corresponding leaves of `trees`."""
    keys = [
        (x.shape, x.dtype) if x.size <= _LARGEST_STACKED else index
        for index, x in enumerate(trees[0])
    ]
    parts, order = [], []
    for group in _groups(keys):
        # In a stack, one leaf's sharding would spread to the others.
        place = replicated if len(group) > 1 else lambda x: x
        stacks = (jnp.stack([place(leaves[i]) for i in group]) for leaves in trees)
        parts.append(jax.vmap(fn)(*stacks).astype(dtype))
        order += group
    return jnp.concatenate(parts)[np.argsort(order)] if parts else jnp.zeros(0, dtype)
