"""Parameters with leaves that are not trained: functions, flags, integers and PRNG keys."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.devices import vary, varying
from optax_polyak._base.trees import Tree, cast_like, same_shapes, subtract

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
    """Whether all leaves are trained. If all are whole numbers, they count as floats."""
    leaves = jax.tree.leaves(params)
    are_floats = [*map(is_float, leaves)]
    are_numbers = all(_is_array(x) or isinstance(x, int) for x in leaves)
    return all(are_floats) or (are_numbers and not any(are_floats))


def _stand_in(leaf: Any) -> Any:
    if is_float(leaf):
        return leaf
    is_number = _is_array(leaf) or type(leaf) is int
    return jnp.zeros(np.shape(leaf), jnp.float32) if is_number else None


def stand_ins(params: Tree) -> Tree:
    """What `init` sees: float zeros for other numbers, and None for any other leaf."""
    return params if _is_plain(params) else jax.tree.map(_stand_in, params)


def _is_trained(x: Any, g: Any) -> bool:
    return is_float(x) and g is not None


@dataclasses.dataclass(frozen=True)
class Trained:
    """Converts between the user's trees and their floats that have a gradient."""

    given: Tree  # the first argument of `update`
    whole: Tree  # its parameters, or None
    seen: Tree = None  # those as `init` saw them, or None if all leaves are trained

    @classmethod
    def of(cls, init: Any, updates: Tree, state: Any, params: Tree) -> "Trained":
        whole = updates if params is None else params
        is_whole = len(jax.tree.leaves(whole)) == len(jax.tree.leaves(updates))
        is_plain = updates is None or (is_whole and _is_plain(whole))
        if is_plain or _outline(whole) != _outline(updates):
            return cls(updates, params)

        def view(keeps: Callable[[Any, Any], bool]) -> Tree:
            return map_leaves(
                lambda x, g: _stand_in(x) if keeps(x, g) else None, whole, updates
            )

        # Equinox users filter the model for `init` in one of three ways, and `update` is
        # not told which. So this compares the state with the one that each way gives.
        seen = view(_is_trained)
        arrays = view(lambda x, g: g is not None or _is_array(x))
        for other in (arrays, view(lambda x, g: True)):
            if len(jax.tree.leaves(other)) > len(jax.tree.leaves(seen)):
                fresh = jax.eval_shape(init, other)
                if same_shapes(*map(jax.tree.leaves, (fresh, state))):
                    return cls(updates, params, other)
        return cls(updates, params, seen)

    def _merge(self, tree: Tree, other: Callable[[Any, Any, Any], Any]) -> Tree:
        """The trained leaves of `tree`, and other(x, g, seen) for the rest."""
        if self.seen is None or tree is None:
            return tree
        whole = self.given if self.whole is None else self.whole
        return map_leaves(
            lambda x, g, seen, new: new if _is_trained(x, g) else other(x, g, seen),
            *(whole, self.given, self.seen, tree),
        )

    def select(self, tree: Tree) -> Tree:
        return self._merge(tree, lambda x, g, seen: optax.tree.zeros_like(seen))

    def completed(self, tree: Tree) -> Tree:
        """`tree`, with the parameters' own leaves in place of the untrained ones."""
        return self._merge(tree, lambda x, g, seen: x)

    def as_updates(self, steps: Tree) -> Tree:
        """`steps`, with zeros for the untrained leaves, or None where none can be added."""

        def zeros(x: Any, g: Any, seen: Any) -> Any:
            if g is None or not (_is_array(x) or isinstance(x, int)):
                return None
            is_key = jnp.issubdtype(getattr(x, "dtype", int), jax.dtypes.prng_key)
            return None if is_key else jnp.zeros_like(x)

        return self._merge(steps, zeros)

    def keywords(self, given: dict[str, Any]) -> dict[str, Any]:
        """Those of `update`, for the trained leaves. Its functions get whole trees."""
        if self.seen is None:
            return given

        def on_whole(name: str, fn: Any) -> Any:
            @functools.wraps(fn, updated=())  # `update` reads the signature.
            def call(part: Tree, **keywords: Any) -> Any:
                result = fn(self.completed(part), **keywords)
                return result if name == "value_fn" else self.select(result)

            return call

        names = given.keys() & {"value_fn", "grad_fn", "full_grad_fn"}
        fns = {name: on_whole(name, given[name]) for name in names if callable(given[name])}
        return (
            given | fns | ({"grad": self.select(given["grad"])} if "grad" in given else {})
        )


def holding_other_leaves(opt: Optimizer) -> Optimizer:
    """Runs `opt` on the floats that have a gradient, and leaves the rest as they are."""

    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> Any:
        trained = Trained.of(opt.init, updates, state, params)
        steps, state = opt.update(
            trained.select(updates),
            state,
            trained.select(params),
            **trained.keywords(extra),
        )
        return trained.as_updates(steps), state

    def init(params: Tree) -> optax.OptState:
        params = stand_ins(params)
        return vary(opt.init(params), varying(params))

    return type(opt)(init, update)


def _towards(x: Any, target: Any, like: Any) -> jax.Array:
    """The update from x to `target`, which rounding must not carry beyond that."""
    u = cast_like(subtract(target, x), like)
    if jnp.iscomplexobj(u):
        return u
    excess = subtract(optax.apply_updates(x, u), target)
    is_beyond = jnp.where(u > 0, excess > 0, excess < 0)
    return jnp.where(is_beyond, u * (1 - float(jnp.finfo(u.dtype).eps)), u)


def redirected(
    fn: Callable[..., Tree], params: Tree, updates: Tree, *more: Any, when: Any = True
) -> Tree:
    """The updates that lead to fn(params + updates, *more). Only floats move."""

    def ahead(x: Any, u: Any) -> Any:
        return optax.apply_updates(x, u) if is_float(x) and is_float(u) else x

    def to(x: Any, u: Any, target: Any) -> Any:
        if not (is_float(x) and is_float(u)):
            return u
        return jnp.where(when, _towards(x, target, u), u)

    return map_leaves(to, params, updates, fn(map_leaves(ahead, params, updates), *more))
