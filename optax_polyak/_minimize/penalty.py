"""The `penalty` of `minimize`: L2 joins the loss, and L1 is a non-smooth term."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._minimize.inputs.loss import BoundLoss
from optax_polyak._wrappers.penalties import L1, Penalty


def strengths(penalty: Any, params: Tree, is_fitted: list[bool], whole: Tree) -> list[Any]:
    """The strength for each leaf of `params`, which is the fitted part of `whole`."""
    if not isinstance(penalty, Penalty):
        raise TypeError(
            "`penalty` must be polyak.l1(strength) or polyak.l2(strength): add any other "
            "smooth penalty to the loss."
        )
    if isinstance(penalty, L1) and any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("`l1` needs real parameters: fit real and imaginary parts apart.")
    try:
        return penalty.strengths(params)
    except ValueError:
        return [
            x for x, keep in zip(penalty.strengths(whole), is_fitted, strict=True) if keep
        ]


def with_ridge(loss: BoundLoss, strengths: list[Any]) -> BoundLoss:
    def call(extras: Tree, params: Tree, batch: Tree) -> jax.Array:
        value, leaves = loss.call(extras[0], params, batch), jax.tree.leaves(params)
        weighted = [
            jnp.broadcast_to(strength, x.shape).astype(x.dtype) * x
            for strength, x in zip(extras[1], leaves, strict=True)
        ]
        return value + (dot(weighted, leaves, scalar_dtype(params)) / 2).astype(value.dtype)

    return BoundLoss(call, (loss.extras, strengths))
