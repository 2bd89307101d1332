"""Arrays on several devices."""

import contextlib
import functools
from typing import Any

import jax

from optax_polyak._base.trees import Tree


def automatic_sharding(tree: Tree) -> tuple[Tree, Any]:
    """`tree` with explicit mesh axes made automatic, and the context to compute it in.

    Drawing rows from a sharded axis has no one explicit sharding, so XLA chooses.
    """
    context: Any = contextlib.nullcontext

    def convert(leaf: Any) -> Any:
        nonlocal context
        is_placed = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        sharding = leaf.sharding if is_placed else None
        if not isinstance(sharding, jax.NamedSharding):
            return leaf
        mesh: Any = sharding.mesh
        automatic = (jax.sharding.AxisType.Auto,) * len(mesh.axis_names)
        mesh = jax.sharding.Mesh(mesh.devices, mesh.axis_names, axis_types=automatic)
        context = functools.partial(jax.set_mesh, mesh)
        return jax.device_put(leaf, jax.NamedSharding(mesh, sharding.spec))

    return jax.tree.map(convert, tree), context
