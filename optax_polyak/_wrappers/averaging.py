"""The paper's averaged iterate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.arguments import require
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Sum, counter, increment
from optax_polyak._base.trees import Tree, fill_shapes, scalar_dtype, scale, subtract, widen


class AverageState(NamedTuple):
    num_averaged: jax.Array
    average: Tree
    excess: Tree  # Kahan's compensation, without which a float32 mean stops moving


def average_iterates() -> optax.GradientTransformation:
    r"""Keeps the averaged iterate, to which the paper's bounds apply.

    After :math:`T` steps that is :math:`(x_0 + \dots + x_{T-1})/T`. The updates pass
    through unchanged. `update` needs `params`.

    Returns:
        An `optax.GradientTransformation`. ``optax.tree.get(state, "average")`` reads the
        average, which is float32 or wider.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.average_iterates(), jnp.array(0.0)
        >>> state = opt.init(x)
        >>> for step in (1.0, 2.0, 6.0):
        ...     _, state = opt.update(x, state, x + step)
        >>> float(optax.tree.get(state, "average"))
        3.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """

    def init(params: Tree) -> AverageState:
        average = jax.tree.map(jnp.copy, widen(fill_shapes(params)))
        return AverageState(counter(), average, optax.tree.zeros_like(average))

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        require(["params"], params, {})
        count = increment(state.num_averaged)
        weight = 1 / count.astype(scalar_dtype(params))
        terms = scale(weight, subtract(params, state.average))
        sums = jax.tree.map(
            lambda *x: Sum(x[0], x[1]).add(x[2]), state.average, state.excess, terms
        )
        parts = jax.tree.transpose(jax.tree.structure(terms), None, sums)
        return updates, AverageState(count, *parts)

    return holding_other_leaves(optax.GradientTransformation(init, update))
