"""Keeping the iterate in a set."""

import dataclasses
from collections.abc import Callable
from typing import Any

import optax
from optax import projections

from optax_polyak._base.arguments import require
from optax_polyak._base.leaves import redirected
from optax_polyak._base.trees import Tree

_BOXES = (
    *(projections.projection_box, projections.projection_hypercube),
    *(projections.projection_linf_ball, projections.projection_non_negative),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """A transformation's functions. A call is the proximal operator of the constraint."""

    fn: Callable[[Tree], Tree]
    is_separable: bool

    def __call__(self, params: Tree, step_size: Any) -> Tree:
        return self.fn(params)

    def init(self, params: Tree) -> optax.EmptyState:
        return optax.EmptyState()

    def update(self, updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        require(["params"], params, {})
        return redirected(self.fn, params, updates), state


def check_projection(projection: Any) -> None:
    if not callable(projection):
        raise TypeError(
            "`projection` must be a function of the parameters, such as "
            "optax.projections.projection_non_negative."
        )


def project(
    projection: Callable[[Tree], Tree], *, separable: bool = False
) -> optax.GradientTransformation:
    r"""Keeps the parameters in a convex set.

    Give it to `proximal`, so that the step size and any line search know of the set, or put
    it last in a chain. With :math:`\Pi` the projection, it replaces the update :math:`u` by
    :math:`\Pi(x + u) - x`. `update` needs `params`.

    Args:
        projection: Maps parameters to the feasible set, as `optax.projections` do.
        separable: Whether it acts on each entry by itself, as a box does. Then `auto_svrg`
            and `mu=None` keep their scales under `proximal`. Optax's boxes are known to be
            separable, also inside `functools.partial`.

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
    is_box = getattr(projection, "func", projection) in _BOXES
    parts = Projection(projection, separable or is_box)
    return optax.GradientTransformation(parts.init, parts.update)
