"""The device axes of `pmap` and `shard_map`, along which replicas must stay equal."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax

from optax_polyak._base.trees import Tree

AxisName: TypeAlias = Hashable | tuple[Hashable, ...] | None

_UNKNOWN = (
    "This step runs on the device axes {}, and the loss may differ between devices, so "
    "replicas would drift apart. Give the optimizer `axis_name=` to have it take jax.lax."
    "pmean of what it reads, or `axis_name=()` for a separate run on each device."
)
SUMMED = (
    "Under shard_map, jax.grad may have summed the gradient over the devices, so the loss "
    "would count once for each against the penalty. Pass `value_fn` to `update`, or take "
    "jax.lax.pmean inside the loss and leave out `axis_name`."
)


def varying(tree: Tree) -> frozenset[Any]:
    """The axes along which the types of `shard_map` let any leaf differ."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: Tree, axes: frozenset[Any]) -> Tree:
    """`tree`, with types that may differ along `axes`. A loop needs them from its start."""

    def cast(x: Any) -> Any:
        missing = tuple(sorted(axes - varying(x), key=str))
        return jax.lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree) if axes else tree


def _named(axis_name: AxisName) -> frozenset[Any]:
    return frozenset(axis_name if isinstance(axis_name, tuple) else [axis_name])


def mean(tree: Tree, axis_name: AxisName) -> Tree:
    if axis_name is None or axis_name == ():
        return tree
    return jax.lax.pmean(vary(tree, _typed_axes() & _named(axis_name)), axis_name)


def _typed_axes() -> frozenset[Any]:
    """The axes that JAX's types track. There are none under `pmap` or `check_vma=False`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return varying([jax.lax.axis_index(axis) for axis in axes])


def check_axes(
    loss: Callable[[], Any], updates: Tree, params: Tree, axis_name: AxisName
) -> frozenset[Any]:
    """Without an `axis_name`, the loss must differ along just the gradient's axes.

    With one, this returns those of its axes over which `jax.grad` has summed. They are the
    axes along which the loss differs, and the parameters and the gradient do not.
    """
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return frozenset()
    differs = varying(loss()) if _typed_axes() else None
    if axis_name is None and differs != varying(updates):
        raise ValueError(_UNKNOWN.format(axes))
    return ((differs or frozenset()) & _named(axis_name)) - varying((params, updates))
