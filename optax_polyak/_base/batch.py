"""The arguments of one call of `update`, in the form that every method reads."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import devices
from optax_polyak._base.arguments import real_scalar, require, without_aux
from optax_polyak._base.composite import Composite
from optax_polyak._base.leaves import Trained
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, all_finite, cast_like, same_shapes, scalar_dtype

_OUR_KEYWORDS = {"value", "grad", "f_min", "value_fn", "grad_fn", "full_grad_fn"}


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

    @classmethod
    def of(
        cls,
        trained: Trained,
        keywords: dict[str, Any],
        needs: tuple[str, ...],
        axis_name: devices.AxisName = None,
        f_min: Scalar = 0.0,
    ) -> "Batch":
        updates, params = trained.select(trained.given), trained.params
        given = dict(trained.keywords(keywords))
        require(**{name: (given | {"params": params}).get(name) for name in needs})
        mean = functools.partial(devices.mean, axis_name=axis_name)
        for name in ("value", "f_min"):
            if given.get(name) is not None:
                given[name] = mean(real_scalar(given[name], f"`{name}`"))
        value, grad, bound = map(given.get, ("value", "grad", "f_min"))

        reads_loss = "value" in needs or "value_fn" in needs
        functions = given if reads_loss and params is not None else {}
        loss, grad_fn, taken = _functions(functions, mean)
        if reads_loss and axis_name is None:
            devices.check_axes(lambda: loss(params) if value is None else value, updates)
        if grad is None:  # under `jit`, XLA reuses the caller's own evaluation
            grad = updates if grad_fn is None else grad_fn(cast_like(params, params))
        elif grad is not updates:
            grad = mean(grad)

        # Optax's line searches refuse any keyword that they do not know.
        unknown = {*taken, "grad_fn", "full_grad_fn"}
        left = {k: x for k, x in given.items() if k not in unknown}
        if loss is not None and (taken or axis_name):
            left["value_fn"] = loss
        dtype = scalar_dtype(updates if params is None else params)
        f_min = scalar(f_min if bound is None else bound, dtype)
        full = _gradient("full_grad_fn", given.get("full_grad_fn"), mean)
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


def _functions(given: dict[str, Any], mean: Any) -> tuple[Any, Any, set[str]]:
    """The batch's loss and its gradient, and the keywords that they take."""
    loss: Any = None
    grad_fn: Any = None
    taken: set[str] = set()
    if given.get("value_fn") is not None:
        value_fn, taken = _bind("value_fn", given)
        loss = functools.partial(_loss, value_fn, mean)
        grad_fn = functools.partial(_differentiate, loss, mean)
    if given.get("grad_fn") is not None:
        fn, more = _bind("grad_fn", given)
        grad_fn, taken = _gradient("grad_fn", fn, mean), taken | more
    return loss, grad_fn, taken


def _bind(name: str, keywords: dict[str, Any]) -> tuple[Any, set[str]]:
    """That keyword as a function of the parameters, and the keywords that it takes."""
    require(**{name: keywords[name]})
    signature = inspect.signature(keywords[name])
    parameters = list(signature.parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= keywords.keys() - _OUR_KEYWORDS
    taken = {key: value for key, value in keywords.items() if key in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(
            f"`{name}` cannot be called ({error}): pass each of its arguments after "
            "the parameters to `update`, as a keyword of the same name."
        ) from None
    return functools.partial(keywords[name], **taken), {*taken}


def _loss(value_fn: Any, mean: Any, params: Tree) -> jax.Array:
    try:
        output = value_fn(params)
    except TypeError as error:
        if "'State' object is not callable" not in str(error):
            raise
        raise TypeError(
            "Under Flax NNX, `value_fn` gets the parameters and not the model: rebuild the "
            "model in it with nnx.merge(graph, params, rest, copy=True)."
        ) from error
    return mean(real_scalar(without_aux(output), "The result of `value_fn`"))


def _differentiate(loss: Any, mean: Any, params: Tree) -> Tree:
    try:
        return mean(optax.tree.conj(jax.grad(loss)(params)))
    except Exception as error:
        loss(params)  # which raises any error of the function itself
        raise TypeError(
            "JAX cannot differentiate `value_fn`: pass the loss's gradient as `grad=`, or "
            "a function that computes it as `grad_fn=`. Variance reduction needs that."
        ) from error


def _gradient(name: str, fn: Any, mean: Any) -> Callable[[Tree], Tree]:
    def gradient(params: Tree) -> Tree:
        grad = fn(params)
        if not same_shapes(grad, params):
            raise ValueError(
                f"`{name}` must return the gradient alone, shaped like the parameters: "
                "use jax.grad, not jax.value_and_grad."
            )
        return mean(cast_like(grad, params))

    return gradient
