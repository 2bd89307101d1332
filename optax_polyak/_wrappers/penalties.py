"""The L1 and L2 penalties, each with its proximal operator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.leaves import is_float
from optax_polyak._base.scalars import NUMERIC_TYPES, scalar
from optax_polyak._base.settings import concrete
from optax_polyak._base.trees import Tree, paths, scalar_dtype, squared, widen


@dataclasses.dataclass(frozen=True)
class Penalty:
    """A sum over the entries. A call is its proximal operator."""

    strength: Tree
    mask: Tree = None

    @property
    def name(self) -> str:
        return f"`{type(self).__name__.lower()}`"

    def shrink(self, x: jax.Array, amount: jax.Array) -> jax.Array:
        raise NotImplementedError

    def cost(self, x: jax.Array) -> jax.Array:
        """The penalty of each entry, at a strength of 1."""
        raise NotImplementedError

    def value(self, params: Tree) -> jax.Array:
        pairs = zip(self.strengths(params), jax.tree.leaves(params), strict=True)
        dtype = scalar_dtype([*filter(is_float, jax.tree.leaves(params))])
        total = jnp.zeros([], dtype)
        for strength, x in pairs:
            if strength is not None:  # A traced strength was not checked, so NaN marks it.
                cost, factor = self.cost(widen(x)).astype(dtype), scalar(strength, dtype)
                factor = jnp.broadcast_to(
                    jnp.where(factor >= 0, factor, jnp.nan), cost.shape
                )
                total += (factor * cost).sum()
        return total

    def strengths(self, params: Tree) -> list[Any]:
        """The strength for each leaf of `params`, or None for a leaf that is no float."""
        strengths = self._spread("strength", self.strength, params)
        if self.mask is None:
            return strengths
        is_function = isinstance(self.mask, jax.tree_util.Partial)
        mask = self._spread("mask", self.mask(params) if is_function else self.mask, params)
        return [
            x if x is None else x * kept for x, kept in zip(strengths, mask, strict=True)
        ]

    def _spread(self, what: str, tree: Tree, params: Tree) -> list[Any]:
        def spread(strength: Any, part: Tree) -> Tree:
            return jax.tree.map(
                lambda x: self._checked(strength, x) if is_float(x) else None, part
            )

        if paths(tree) == paths(params):
            pairs = zip(*map(jax.tree.leaves, (tree, params)), strict=True)
            return [spread(*pair) for pair in pairs]
        try:
            jax.tree.map(lambda *_: None, tree, params, is_leaf=lambda x: x is None)
        except ValueError:
            raise ValueError(
                f"The {what} of {self.name} must be one value or a pytree like `params`: "
                "make it with jax.tree.map, with 0 or False for what is to stay free."
            ) from None
        found = jax.tree.map(spread, tree, params, is_leaf=lambda x: x is None)
        structure: Any = jax.tree.structure(params)
        return structure.flatten_up_to(found)

    def _checked(self, strength: Any, leaf: Any) -> Any:
        if strength is None:
            return np.zeros(())
        if not isinstance(strength, NUMERIC_TYPES):
            raise TypeError(
                f"The strength of {self.name} must be a number, not {strength!r}."
            )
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
                f"The strength of {self.name} must be finite and 0 or more, not {strength}."
            )
        return strength if isinstance(strength, jax.Array) else np.asarray(strength, float)

    def __call__(self, params: Tree, step_size: Any) -> Tree:
        return self.by_leaf(params, [step_size] * len(jax.tree.leaves(params)))

    def by_leaf(self, params: Tree, step_sizes: list[Any]) -> Tree:
        """The proximal operator, with a step size for each leaf or for each entry."""

        def prox(x: Any, step_size: Any, strength: Any) -> Any:
            if strength is None:
                return x
            dtype = jnp.real(jnp.asarray(x)).dtype
            amount = scalar(step_size, dtype) * scalar(strength, dtype)
            return self.shrink(jnp.asarray(x), jnp.broadcast_to(amount, jnp.shape(x)))

        leaves, structure = jax.tree.flatten(params)
        return jax.tree.unflatten(
            structure, map(prox, leaves, step_sizes, self.strengths(params))
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1(Penalty):
    def cost(self, x: jax.Array) -> jax.Array:
        return abs(x)

    def shrink(self, x: jax.Array, amount: jax.Array) -> jax.Array:
        return jnp.sign(x) * jnp.maximum(abs(x) - amount, 0).astype(x.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L2(Penalty):
    def cost(self, x: jax.Array) -> jax.Array:
        return squared(x) / 2

    def shrink(self, x: jax.Array, amount: jax.Array) -> jax.Array:
        return x - x * (amount / (1 + amount)).astype(x.dtype)


def _as_tree(mask: Any) -> Tree:
    """A function becomes a pytree. A callable model of flags already is one."""
    is_function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
    return jax.tree_util.Partial(mask) if is_function else mask


def l1(strength: Any, *, mask: Any = None) -> L1:
    r"""The L1 penalty, for `proximal` and `minimize`.

    With :math:`\lambda` the strength, it adds :math:`\sum_j \lambda_j |x_j|` to the loss.
    The parameters that it removes are exact zeros.

    Args:
        strength: A number, or a pytree like the parameters whose leaves broadcast to
            theirs. 0 leaves a parameter unpenalized, as suits an intercept. `jax.vmap` can
            sweep it.
        mask: True for the leaves to penalize, as in `optax.adamw`: a pytree of booleans
            like the parameters or a prefix of them, or a function that returns one.

    Returns:
        The penalty. Called with parameters and a step size, it is its proximal operator.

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
    return L1(strength, _as_tree(mask))


def l2(strength: Any, *, mask: Any = None) -> L2:
    r"""The L2 penalty, for `proximal` and `minimize`.

    With :math:`\lambda` the strength, it adds :math:`\sum_j \lambda_j |x_j|^2 / 2` to the
    loss. Under `proximal` it is weight decay that follows the step size :math:`\eta`: each
    step divides the parameters by :math:`1 + \eta \lambda`. An optimizer with a `direction`
    gets the penalty's gradient added to that of the loss.

    Args:
        strength: A number, or a pytree like the parameters whose leaves broadcast to
            theirs. 0 leaves a parameter unpenalized.
        mask: True for the leaves to penalize, as in `optax.adamw`: a pytree of booleans
            like the parameters or a prefix of them, or a function that returns one.

    Returns:
        The penalty. Called with parameters and a step size, it is its proximal operator.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> float(polyak.l2(2.0)(jnp.array(3.0), 0.5))
        1.5
    """
    return L2(strength, _as_tree(mask))
