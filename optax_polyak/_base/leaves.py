"""Parameters with leaves that are not trained: functions, flags, integers and PRNG keys."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.objective import Objective
from optax_polyak._base.trees import Tree

Optimizer = TypeVar("Optimizer", bound=optax.GradientTransformation)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and hasattr(leaf, "shape")


def is_float(leaf: Any) -> bool:
    if _is_array(leaf):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def map_leaves(fn: Callable[..., Any], *trees: Tree) -> Tree:
    """`jax.tree.map` with None as a leaf, which is what Equinox has for no gradient."""
    return jax.tree.map(fn, *trees, is_leaf=lambda x: x is None)


def _outline(tree: Tree) -> Any:
    return jax.tree.structure(tree, is_leaf=lambda x: x is None)


def _is_plain(params: Tree) -> bool:
    """Whether there is nothing to hold. Whole numbers alone stand for floats."""
    leaves = jax.tree.leaves(params)
    are_floats = [*map(is_float, leaves)]
    are_numbers = all(_is_array(x) or isinstance(x, int) for x in leaves)
    return all(are_floats) or (are_numbers and not any(are_floats))


def _stand_in(leaf: Any) -> Any:
    """What `init` sees. An array keeps a place in the state, as stored states have it."""
    if is_float(leaf):
        return leaf
    if _is_array(leaf) or type(leaf) is int:
        return jnp.zeros(np.shape(leaf), jnp.float32)
    return None


def _is_trained(x: Any, g: Any) -> bool:
    return is_float(x) and g is not None


def _views(opt: Any, params: Tree, grads: Tree, state: Any) -> Tree:
    """The parameters as `init` saw them, whichever way the user filtered them for it."""

    def view(keeps: Callable[[Any, Any], bool]) -> Tree:
        return map_leaves(lambda x, g: _stand_in(x) if keeps(x, g) else None, params, grads)

    trained = view(_is_trained)
    for other in (
        view(lambda x, g: g is not None or _is_array(x)),
        view(lambda x, g: True),
    ):
        if len(jax.tree.leaves(other)) > len(jax.tree.leaves(trained)):
            fresh = jax.eval_shape(opt.init, other)
            if len(jax.tree.leaves(fresh)) == len(jax.tree.leaves(state)):
                return other
    return trained


def _held_update(x: Any, g: Any) -> Any:
    """Zeros that `optax.apply_updates` can add. Nothing can be added to a typed key."""
    if g is None or not (_is_array(x) or isinstance(x, int)):
        return None
    is_key = jnp.issubdtype(getattr(x, "dtype", int), jax.dtypes.prng_key)
    return None if is_key else jnp.zeros_like(x)


def holding_other_leaves(opt: Optimizer) -> Optimizer:
    """`opt` on the floats that have a gradient. The user's functions get whole trees."""

    def init(params: Tree) -> optax.OptState:
        return opt.init(params if _is_plain(params) else jax.tree.map(_stand_in, params))

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        whole = updates if params is None else params
        is_whole = len(jax.tree.leaves(whole)) == len(jax.tree.leaves(updates))
        if (
            updates is None
            or (is_whole and _is_plain(whole))
            or _outline(whole) != _outline(updates)
        ):
            return opt.update(updates, state, params, **extra)
        seen = _views(opt, whole, updates, state)

        def select(tree: Tree) -> Tree:
            def leaf(x: Any, g: Any, view: Any, value: Any) -> Any:
                if _is_trained(x, g):
                    return value
                return None if view is None else jnp.zeros_like(view)

            return map_leaves(leaf, whole, updates, seen, tree)

        def on_whole(fn: Any, convert: Callable[[Any], Any]) -> Any:
            @functools.wraps(fn, updated=())  # whose keywords `update` reads
            def call(part: Tree, **keywords: Any) -> Any:
                point = map_leaves(
                    lambda x, g, new: new if _is_trained(x, g) else x, whole, updates, part
                )
                return convert(fn(point, **keywords))

            return call if callable(fn) and not isinstance(fn, Objective) else fn

        converters = {
            "grad": select,
            "value_fn": lambda fn: on_whole(fn, lambda value: value),
            "full_grad_fn": lambda fn: on_whole(fn, select),
        }
        extra |= {k: f(extra[k]) for k, f in converters.items() if extra.get(k) is not None}
        steps, state = opt.update(
            select(updates), state, None if params is None else seen, **extra
        )
        return map_leaves(
            lambda x, g, u: u if _is_trained(x, g) else _held_update(x, g),
            whole,
            updates,
            steps,
        ), state

    return type(opt)(init, update)
