"""Which leaves of `params` are fitted, when it holds Equinox or NNX modules."""

import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_polyak._base.leaves import is_float
from optax_polyak._base.trees import Tree
from optax_polyak._minimize.inputs.arrays import is_a


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_module(part: Any) -> bool:
    return is_a(part, "equinox", "Module") or is_a(part, "flax.nnx", "Module")


def _fitted_in_module(module: Any) -> list[bool]:
    """Float arrays, and of NNX's variables the `Param`s.

    Beside functions and flags, a Python float is a setting, such as Dropout's rate.
    """
    has_settings = not all(map(is_float, jax.tree.leaves(module)))
    flags = []
    for part in jax.tree.leaves(module, is_leaf=lambda x: is_a(x, "flax.nnx", "Variable")):
        is_variable = is_a(part, "flax.nnx", "Variable")
        for leaf in jax.tree.leaves(part):
            if is_variable:
                wanted = is_a(part, "flax.nnx", "Param")
            else:
                wanted = is_array(leaf) or not has_settings
            flags.append(wanted and is_float(leaf))
    return flags


def _random_layers(params: Tree) -> list[Any]:
    return [
        layer
        for part in jax.tree.leaves(params, is_leaf=_is_module)
        if is_a(part, "flax.nnx", "Module")
        for _, layer in sys.modules["flax.nnx"].iter_graph(part)
        if getattr(layer, "deterministic", None) is False
    ]


def switch_dropout_off(copy: Tree) -> Tree:
    """Its key would never advance, so the fit would be to one fixed mask."""
    for layer in _random_layers(copy):
        layer.deterministic = True
    return copy


class Split(NamedTuple):
    """A tree's structure with the leaves that were left behind."""

    structure: Any
    rest: list[Any]  # None where a leaf was taken

    @classmethod
    def of(cls, tree: Tree, taken: list[bool]) -> tuple[Tree, "Split"]:
        """The tree with None for the leaves not `taken`, and what restores them."""
        leaves, structure = jax.tree.flatten(tree)
        pairs = list(zip(leaves, taken, strict=True))
        part = jax.tree.unflatten(structure, [x if keep else None for x, keep in pairs])
        return part, cls(structure, [None if keep else x for x, keep in pairs])

    def merge(self, part: Tree) -> Tree:
        taken = iter(jax.tree.leaves(part))
        return self.structure.unflatten(
            [next(taken) if x is None else x for x in self.rest]
        )


def split_params(params: Tree) -> tuple[Tree, Split]:
    fitted: list[bool] = []
    for path, part in jax.tree.leaves_with_path(params, is_leaf=_is_module):
        if _is_module(part):
            fitted += _fitted_in_module(part)
        elif is_float(part):
            fitted.append(True)
        else:
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} must hold floating-point numbers: "
                "write 0.0, not 0, and pass what is not to be fitted in `args`."
            )
    if not any(fitted):
        raise TypeError("`params` holds no floating-point numbers to fit.")
    if _random_layers(params):
        warnings.warn(
            "`minimize` needs a loss without randomness, so it fits with Dropout off. Call "
            "the module's eval() to say so, or train it with auto_adamw.",
            stacklevel=3,
        )
    return Split.of(params, fitted)
