"""Keeping the iterate in a set."""

from collections.abc import Callable
from typing import Any

import optax

from optax_polyak._base.arguments import require
from optax_polyak._base.leaves import redirected
from optax_polyak._base.trees import Tree


def check_projection(projection: Any) -> None:
    if not callable(projection):
        raise TypeError(
            "`projection` must be a function of the parameters, such as "
            "optax.projections.projection_non_negative."
        )


def project(projection: Callable[[Tree], Tree]) -> optax.GradientTransformation:
    r"""Keeps the parameters in a feasible set. It goes last in a chain.

    With :math:`\Pi` the projection, it replaces the update :math:`u` by
    :math:`\Pi(x + u) - x`. `update` needs `params`.

    Args:
        projection: Maps parameters to the feasible set, as `optax.projections` do.

    Returns:
        An `optax.GradientTransformation`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(
        ...     optax.sgd(1.0), polyak.project(optax.projections.projection_non_negative)
        ... )
        >>> x = jnp.array([1.0, 1.0])
        >>> x + opt.update(jnp.array([3.0, 0.5]), opt.init(x), x)[0]
        Array([0. , 0.5], dtype=float32)
    """
    check_projection(projection)

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        require(params=params)
        return redirected(projection, params, updates), state

    return optax.GradientTransformation(lambda params: optax.EmptyState(), update)
