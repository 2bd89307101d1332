"""The arguments of `update`, and one-line errors for them."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.leaves import Trained
from optax_polyak._base.scalars import NUMERIC_TYPES, Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, cast_like, same_shapes, scalar_dtype

_REMEDIES = {
    "params": "call update(grads, state, params, ...)",
    "value": "pass the batch's loss as update(..., value=loss); with Flax's "
    "TrainState, call state.tx.update yourself",
    "value_fn": "pass the loss function as update(..., value_fn=loss, batch=batch)",
    "full_grad_fn": "pass update(..., full_grad_fn=lambda p: jax.grad(loss)(p, data))",
    "grad": "pass the loss's own gradient as update(..., grad=grads), or use the "
    "optimizer's `direction=` in place of a chain",
}
_LOOKAHEAD = (
    " optax.lookahead drops all keywords: build it in the step, around "
    "opt._replace(update=functools.partial(opt.update, value=loss))."
)
_OUR_KEYWORDS = {*_REMEDIES, "f_min"}


@dataclasses.dataclass(frozen=True)
class Batch:
    """The checked arguments of one call of `update`, for the trained leaves."""

    updates: Tree
    params: Tree
    value: Scalar | None
    grad: Tree
    f_min: jax.Array
    loss: Any  # `value_fn` as a function of the parameters alone, if it is needed
    full_grad_fn: Any
    keywords: dict[str, Any]  # but for `full_grad_fn`, and for those that `loss` has taken
    dtype: Any  # of step sizes and sums

    @classmethod
    def of(
        cls, trained: Trained, keywords: dict[str, Any], needs: Any, f_min: Scalar = 0.0
    ) -> "Batch":
        keywords = dict(trained.keywords(keywords))
        updates, params, loss = trained.select(trained.given), trained.params, None
        require(**{name: (keywords | {"params": params}).get(name) for name in needs})
        for name in ("value", "f_min"):
            if keywords.get(name) is not None:
                real_scalar(keywords[name], f"`{name}`")
        value, grad, bound = map(keywords.get, ("value", "grad", "f_min"))
        full_grad_fn = _checked(keywords.pop("full_grad_fn", None))
        if "value_fn" in needs:
            loss, keywords = _bind_value_fn(keywords)
        dtype = scalar_dtype(updates if params is None else params)
        f_min = scalar(f_min if bound is None else bound, dtype)
        return cls(updates, params, value, grad, f_min, loss, full_grad_fn, keywords, dtype)

    @property
    def unit(self) -> jax.Array:
        """|value|, or 1 if that is unusable."""
        value = scalar(1 if self.value is None else self.value, self.dtype)
        return positive_or(abs(value), 1)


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


def _bind_value_fn(keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """`value_fn` as a scalar function of the parameters, and the keywords with that."""
    value_fn = keywords["value_fn"]
    signature = inspect.signature(value_fn)
    parameters = list(signature.parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= keywords.keys() - _OUR_KEYWORDS
    taken = {name: value for name, value in keywords.items() if name in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(
            f"`value_fn` cannot be called ({error}): pass each of its arguments after "
            "the parameters to `update`, as a keyword of the same name."
        ) from None

    def loss(params: Tree) -> jax.Array:
        output = without_aux(value_fn(params, **taken))
        return real_scalar(output, "The result of `value_fn`")

    left = {k: v for k, v in keywords.items() if k not in taken}
    return loss, left | ({"value_fn": loss} if taken else {})


def _checked(full_grad_fn: Any) -> Callable[[Tree], Tree]:
    def full_grad(params: Tree) -> Tree:
        grad = full_grad_fn(params)
        if not same_shapes(grad, params):
            raise ValueError(
                "`full_grad_fn` must return the gradient alone, shaped like the "
                "parameters: use jax.grad, not jax.value_and_grad."
            )
        return cast_like(grad, params)

    return full_grad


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
