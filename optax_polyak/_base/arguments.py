"""The arguments of `update`, and one-line errors for them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base import devices
from optax_polyak._base.leaves import Trained
from optax_polyak._base.scalars import NUMERIC_TYPES, Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, all_finite, cast_like, same_shapes, scalar_dtype

_REMEDIES = {
    "params": "call update(grads, state, params, ...)",
    "value": "pass the batch's loss as update(..., value=loss); with Flax's "
    "TrainState, call state.tx.update yourself",
    "value_fn": "pass the loss function as update(..., value_fn=loss, batch=batch)",
    "full_grad_fn": "pass update(..., full_grad_fn=lambda p: jax.grad(loss)(p, data))",
    "grad_fn": "pass the batch's gradient function as update(..., grad_fn=jax.grad(loss))",
}
_LOOKAHEAD = (
    " optax.lookahead drops all keywords: build it in the step, around "
    "opt._replace(update=functools.partial(opt.update, value=loss))."
)
_OUR_KEYWORDS = {*_REMEDIES, "f_min", "grad"}
_LOSS = {"value", "value_fn"}


@dataclasses.dataclass(frozen=True)
class Batch:
    """The checked arguments of one call of `update`, for the trained leaves.

    Values and gradients are means over the device axes. The functions take only a point.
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

    @classmethod
    def of(
        cls,
        trained: Trained,
        keywords: dict[str, Any],
        needs: tuple[str, ...],
        axis_name: devices.AxisName = None,
        f_min: Scalar = 0.0,
    ) -> "Batch":
        given = trained.keywords(keywords)
        updates, params = trained.select(trained.given), trained.params
        require(**{name: (given | {"params": params}).get(name) for name in needs})
        mean = functools.partial(devices.mean, axis_name=axis_name)
        value, bound = (
            None if given.get(k) is None else mean(real_scalar(given[k], f"`{k}`"))
            for k in ("value", "f_min")
        )
        loss: Any
        reads_loss, loss, grad_fn, grad = (
            bool(_LOSS & {*needs}),
            None,
            None,
            given.get("grad"),
        )
        left = {k: x for k, x in given.items() if k not in ("full_grad_fn", "grad_fn")}
        can_evaluate = reads_loss and params is not None
        if can_evaluate and given.get("value_fn") is not None:
            value_fn, taken = _bind("value_fn", given)
            loss = lambda x: mean(_loss(value_fn, x))  # noqa: E731
            grad_fn = lambda x: mean(_differentiate(loss, x))  # noqa: E731
            left = {k: x for k, x in left.items() if k not in taken}
            left |= {"value_fn": loss} if taken or axis_name else {}
        if can_evaluate and given.get("grad_fn") is not None:
            grad_fn = _gradient("grad_fn", _bind("grad_fn", given)[0], mean)
        if reads_loss and axis_name is None:
            devices.check_axes(lambda: loss(params) if value is None else value, updates)
        if grad is None:  # under `jit`, XLA reuses the caller's own evaluation
            grad = updates if grad_fn is None else grad_fn(cast_like(params, params))
        elif grad is not updates:
            grad = mean(grad)
        dtype = scalar_dtype(updates if params is None else params)
        return cls(
            *(
                updates,
                params,
                value,
                grad,
                scalar(f_min if bound is None else bound, dtype),
            ),
            *(loss, grad_fn, _gradient("full_grad_fn", given.get("full_grad_fn"), mean)),
            left if value is None else left | {"value": value},
            dtype,
        )

    @property
    def unit(self) -> jax.Array:
        """|value|, or 1 if that is unusable."""
        value = scalar(1 if self.value is None else self.value, self.dtype)
        return positive_or(abs(value), 1)

    def with_own_value(self) -> "Batch":
        """A search compares only values of `value_fn`, whatever its Dropout mask."""
        own = self.loss(cast_like(self.params, self.params))
        return dataclasses.replace(
            self, value=jnp.where(all_finite(self.value), own, np.nan)
        )


def require(**arguments: Any) -> None:
    for name, argument in arguments.items():
        if argument is None:
            hint = "" if name == "params" else _LOOKAHEAD
            raise ValueError(f"This optimizer needs `{name}`: {_REMEDIES[name]}.{hint}")
        if name.endswith("_fn") and not callable(argument):
            raise TypeError(f"`{name}` must be a function: {_REMEDIES[name]}.")


def check_optimizer(**given: Any) -> None:
    for name, opt in given.items():
        if not (hasattr(opt, "init") and hasattr(opt, "update")):
            example = "scale_by_adam()" if name == "direction" else "sgd(0.1)"
            raise TypeError(
                f"`{name}` must be an Optax transformation, such as optax.{example}."
            )


def real_scalar(value: Any, name: str) -> Any:
    """Returns `value` if it can be a loss."""
    if not isinstance(value, NUMERIC_TYPES):
        raise TypeError(
            f"{name} must be a scalar, not a {type(value).__name__}: give the loss "
            "alone, without any aux."
        )
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a scalar, not of shape {np.shape(value)}: take its mean."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be real: take its real part or its modulus.")
    return value


def loss_value(value: Any, dtype: Any) -> jax.Array:
    require(value=value)
    return scalar(real_scalar(value, "`value`"), dtype)


def without_aux(output: Any) -> Any:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    return output[0] if is_pair else output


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


def _loss(value_fn: Any, params: Tree) -> jax.Array:
    try:
        output = value_fn(params)
    except TypeError as error:
        if "'State' object is not callable" not in str(error):
            raise
        raise TypeError(
            "Under Flax NNX, `value_fn` gets the parameters and not the model: rebuild the "
            "model in it with nnx.merge(graph, params, rest, copy=True)."
        ) from error
    return real_scalar(without_aux(output), "The result of `value_fn`")


def _differentiate(loss: Any, params: Tree) -> Tree:
    try:
        return optax.tree.conj(jax.grad(loss)(params))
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


def require_current(state: optax.OptState, kind: type) -> None:
    if not isinstance(state, kind):
        raise TypeError(
            f"`state` holds a {type(state).__name__}, not this release's {kind.__name__}: "
            "convert a stored state with polyak.migrate(opt.init(params), state)."
        )


def check_unmasked(tree: Tree) -> None:
    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_masked, jax.tree.leaves(tree, is_leaf=is_masked))):
        raise ValueError(
            "Inside optax.masked or optax.partition this optimizer sees the whole loss "
            "but only some parameters: give the mask or partition to the optimizer as "
            "`direction=`. If it has no such argument, freeze with jax.lax.stop_gradient "
            "in the loss, and a `mask` for any weight decay."
        )
