"""The `penalty` of `minimize`: L2 joins the loss, and L1 is a non-smooth term."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base.trees import Tree
from optax_polyak._minimize.inputs.loss import BoundLoss
from optax_polyak._wrappers.penalties import L1, Penalty


def on_fitted(penalty: Any, params: Tree, is_fitted: list[bool], whole: Tree) -> Any:
    """The penalty with a strength for each leaf of `params`, the fitted part of `whole`."""
    if not isinstance(penalty, Penalty):
        raise TypeError(
            "`penalty` must be polyak.l1(strength) or polyak.l2(strength): add any other "
            "smooth penalty to the loss."
        )
    if isinstance(penalty, L1) and any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("`l1` needs real parameters: fit real and imaginary parts apart.")
    try:
        strengths = penalty.strengths(params)
    except ValueError:
        strengths = [*itertools.compress(penalty.strengths(whole), is_fitted)]
    return type(penalty)(strengths)


def with_ridge(loss: BoundLoss, ridge: Penalty) -> BoundLoss:
    def call(extras: Tree, params: Tree, batch: Tree) -> jax.Array:
        value = loss.call(extras[0], params, batch)
        return value + extras[1].value(jax.tree.leaves(params)).astype(value.dtype)

    return BoundLoss(call, (loss.extras, ridge))
