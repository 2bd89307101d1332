"""The arguments of one call of `update`, in the form that every method reads."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import devices
from optax_polyak._base.arguments import real_scalar, require
from optax_polyak._base.composite import Composite
from optax_polyak._base.earlier_links import Links
from optax_polyak._base.functions import Functions
from optax_polyak._base.leaves import Trained
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, add_scale, all_finite, cast_like, scalar_dtype


@dataclasses.dataclass(frozen=True)
class Batch:
    """For the trained leaves, and averaged over the device axes.

    Its functions take only a point, and are None if they are not given or not needed.
    """

    updates: Tree
    params: Tree
    value: Scalar | None
    grad: Tree  # the loss's own gradient, which is `updates` if nothing else gives it
    f_min: jax.Array
    loss: Any
    grad_fn: Any
    full_grad_fn: Any
    keywords: dict[str, Any]  # for another library's transformation
    dtype: Any  # of step sizes and sums
    last_step_size: Any = 0.0  # 0 if there is none
    penalty: Composite | None = None  # if the step is to minimize the loss plus that
    links: Links = dataclasses.field(default_factory=Links)

    @classmethod
    def of(
        cls,
        trained: Trained,
        keywords: dict[str, Any],
        needs: tuple[str, ...],
        axis_name: devices.AxisName = None,
        f_min: Scalar = 0.0,
        has_penalty: bool = False,
    ) -> "Batch":
        updates, params = trained.select(trained.given), trained.params
        given = dict(trained.keywords(keywords))
        require(needs, params, given)
        reads_loss = "value" in needs or "value_fn" in needs
        functions = given if reads_loss and params is not None else {}

        def losses() -> Any:
            is_called = "value_fn" in needs or given.get("grad") is None
            loss = Functions.of(
                functions if is_called else {}, lambda x: x, frozenset()
            ).loss
            return given.get("value"), loss and loss(params)

        if reads_loss:
            devices.check_axes(losses, updates, axis_name)
        summed = devices.summed_axes(losses, (params, updates), axis_name)
        mean = functools.partial(devices.mean, axis_name=axis_name)
        for name in ("value", "f_min"):
            if given.get(name) is not None:
                given[name] = mean(real_scalar(given[name], f"`{name}`"))
        value, grad, bound = map(given.get, ("value", "grad", "f_min"))
        loss, grad_fn, full, taken = Functions.of(functions, mean, summed)
        if summed and has_penalty and grad_fn is None:
            raise ValueError(devices.SUMMED)
        if grad is None or (summed and grad_fn):  # XLA reuses the caller's own evaluation
            grad = updates if grad_fn is None else grad_fn(cast_like(params, params))
        elif grad is not updates:
            grad = mean(grad)

        # Optax's line searches refuse any keyword that they do not know.
        unknown = {*taken, "grad_fn", "full_grad_fn", "full_batch"}
        left = {k: x for k, x in given.items() if k not in unknown}
        if loss is not None and (taken or axis_name):
            left["value_fn"] = loss
        dtype = scalar_dtype(updates if params is None else params)
        f_min = scalar(f_min if bound is None else bound, dtype)
        return cls(updates, params, value, grad, f_min, loss, grad_fn, full, left, dtype)

    @property
    def unit(self) -> jax.Array:
        """|value|, or 1 if that is unusable."""
        value = scalar(1 if self.value is None else self.value, self.dtype)
        return positive_or(abs(value), 1)

    def with_own_value(self) -> "Batch":
        """A search compares only values of `value_fn`, whatever its Dropout mask."""
        own = self.loss(cast_like(self.params, self.params))
        value = jnp.where(all_finite(self.value), own, jnp.nan)
        return dataclasses.replace(self, value=value)

    def plus(self, term: Callable[[Tree], jax.Array]) -> "Batch":
        """As if the loss included that term."""

        def with_term(grad: Tree, x: Tree) -> Tree:
            own = optax.tree.conj(jax.grad(term)(cast_like(x, x)))
            return cast_like(add_scale(grad, 1, own), grad)

        return dataclasses.replace(
            self,
            value=None if self.value is None else self.value + term(self.params),
            grad=with_term(self.grad, self.params),
            loss=self.loss and (lambda x: self.loss(x) + term(x)),
            grad_fn=lambda x: with_term(self.grad_fn(x), x),
            full_grad_fn=lambda x: with_term(self.full_grad_fn(x), x),
        )
