"""The arguments of one call of `update`, in the form that every method reads."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_polyak._base import devices
from optax_polyak._base.arguments import real_scalar, require
from optax_polyak._base.composite import Composite
from optax_polyak._base.earlier_links import Links
from optax_polyak._base.functions import Functions
from optax_polyak._base.leaves import Trained
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, add_scale, cast_like, scalar_dtype


@dataclasses.dataclass(frozen=True)
class Batch:
    """Its trees hold the trained leaves, and its results are means over the devices."""

    updates: Tree
    params: Tree
    value: Scalar | None
    grad: Tree  # the loss's own gradient, which is `updates` if nothing else gives it
    f_min: jax.Array
    loss: Any  # This and the next two take a point. A rule may call those that it needs.
    grad_fn: Any
    full_grad_fn: Any
    keywords: dict[str, Any]  # the user's, to pass on to another library's transformation
    dtype: Any  # of step sizes and sums
    last_step_size: Any = 0.0  # It is 0 before the first step.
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
        updates, params = map(trained.select, (trained.given, trained.whole))
        given = trained.keywords(keywords)
        require(needs, params, given)
        reads_loss = "value" in needs or "value_fn" in needs
        callables = given if reads_loss and params is not None else {}

        def own_losses() -> Any:
            """Those of one device. Only their types are read."""
            is_called = "value_fn" in needs or given.get("grad") is None
            own = Functions.of(callables if is_called else {})
            return given.get("value"), own.value_fn and own.loss(params)

        summed: frozenset[Any] = frozenset()
        if reads_loss:
            summed = devices.check_axes(own_losses, updates, params, axis_name)
        fns = Functions.of(callables, axis_name=axis_name, summed=summed)
        loss = fns.value_fn and fns.loss
        grad_fn = (fns.value_fn or fns.grad_fn) and fns.grad
        if summed and has_penalty and not grad_fn:
            raise ValueError(devices.SUMMED)
        # Under `jit`, XLA merges this gradient with the caller's own.
        if (grad := given.get("grad")) is None or (summed and grad_fn):
            grad = grad_fn(cast_like(params, params)) if grad_fn else updates
        elif grad is not updates:
            grad = devices.mean(grad, axis_name)

        # Optax's line searches refuse any keyword that they do not know.
        bound = fns.value_fn, fns.grad_fn, fns.full_grad_fn
        taken = {name for fn in bound if fn for name in fn.keywords}
        used = {*taken, "grad_fn", "full_grad_fn", "full_batch"}
        left = {name: x for name, x in given.items() if name not in used}
        if loss and (taken or axis_name):
            left["value_fn"] = loss
        numbers = {"value": None, "f_min": f_min}
        for name in numbers:
            if given.get(name) is not None:
                number = devices.mean(real_scalar(given[name], f"`{name}`"), axis_name)
                numbers[name] = left[name] = number
        dtype = scalar_dtype(updates if params is None else params)
        known = numbers["value"], grad, scalar(numbers["f_min"], dtype)
        return cls(updates, params, *known, loss, grad_fn, fns.full_grad, left, dtype)

    @property
    def loss_size(self) -> jax.Array:
        """|value|, or 1 if that is 0, is not finite or is not given."""
        value = scalar(1 if self.value is None else self.value, self.dtype)
        return positive_or(abs(value), 1)

    def plus(self, term: Callable[[Tree], jax.Array]) -> "Batch":
        """The batch as it would be if the loss included that term."""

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
