"""The public `l1`, and the checks of its strength."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.settings import concrete
from optax_polyak._base.trees import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1:
    strength: Tree


def l1(strength: Any) -> L1:
    r"""The L1 penalty, for the `penalty` argument of `minimize`.

    With :math:`\lambda` the strength, it adds :math:`\sum_j \lambda_j |x_j|` to the loss.
    The parameters that it removes come back as exact zeros.

    Args:
        strength: A number, or a pytree like the parameters whose leaves broadcast to
            theirs. 0 leaves a parameter unpenalized, as suits an intercept. `jax.vmap` can
            sweep it.

    Returns:
        The penalty, which only `minimize` takes.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda w, rows: jnp.mean(jnp.sum((rows - w) ** 2, axis=1)) / 2
        >>> rows = jnp.array([[1.0, 0.2], [3.0, 0.4]])
        >>> fit = polyak.minimize(loss, jnp.zeros(2), rows, penalty=polyak.l1(0.5))
        >>> fit.params.round(4).tolist()
        [1.5, 0.0]

    References:
        Tibshirani, Regression Shrinkage and Selection via the Lasso, Journal of the Royal
        Statistical Society B, 1996.
    """
    return L1(strength)


def strengths(penalty: Any, params: Tree, is_fitted: list[bool], whole: Tree) -> list[Any]:
    """The strength for each leaf of `params`, which is the fitted part of `whole`."""
    if not isinstance(penalty, L1):
        raise TypeError(
            "`penalty` must be polyak.l1(strength): add a smooth penalty to the loss."
        )
    leaves = jax.tree.leaves(params)
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("`l1` needs real parameters: fit real and imaginary parts apart.")
    try:
        found = jax.tree.leaves(jax.tree.broadcast(penalty.strength, params))
    except ValueError:
        try:
            found = jax.tree.leaves(jax.tree.broadcast(penalty.strength, whole))
        except ValueError:
            raise ValueError(
                "The strength of `l1` must be a number or a pytree like `params`: make "
                "it with jax.tree.map, with 0.0 for what is to stay free."
            ) from None
        found = [x for x, keep in zip(found, is_fitted, strict=True) if keep]
    for strength, leaf in zip(found, leaves, strict=True):
        shape, wanted = np.shape(strength), np.shape(leaf)
        pairs = zip(shape[::-1], wanted[::-1], strict=False)
        if len(shape) > len(wanted) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(
                f"A strength of shape {shape} does not fit parameters of shape {wanted}: "
                "to sweep it, use jax.vmap."
            )
        values = concrete(strength)
        if values is not None and not ((values >= 0) & (values < np.inf)).all():
            raise ValueError(
                f"The strength of `l1` must be finite and 0 or more, not {strength}."
            )
    return [x if isinstance(x, jax.Array) else np.asarray(x, float) for x in found]
