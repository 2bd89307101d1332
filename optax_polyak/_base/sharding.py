"""Computing with automatic mesh axes on arrays whose mesh has explicit ones.

Gathering rows of a sharded axis, or reshaping it, has no one explicit sharding. With
automatic axes XLA chooses one.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from optax_polyak._base.trees import Tree


def explicit_mesh(tree: Tree) -> Any:
    """The abstract mesh of the context or of `tree`, if it has explicit axes."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def automatic_context() -> Any:
    """The context in which to trace a function that will run in `on_automatic_axes`."""
    if (mesh := explicit_mesh(())) is None:
        return contextlib.nullcontext()
    kinds = dict.fromkeys(mesh.explicit_axes, jax.sharding.AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(kinds))


def on_automatic_axes(fn: Callable[..., Any], like: Tree = None) -> Callable[..., Any]:
    """`fn`, with its results on the explicit mesh: sharded as `like`, or replicated."""

    @functools.wraps(fn)
    def call(*arrays: Tree, **options: Any) -> Any:
        bound = functools.partial(fn, **options)
        if (mesh := explicit_mesh(arrays)) is None:
            return bound(*arrays)
        specs = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, like)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(bound, axes=mesh.explicit_axes)
            return automatic(*arrays, out_sharding=jax.P() if like is None else specs)

    return call
