"""One-line errors for the arguments of `init` and `update`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import NUMERIC_TYPES, scalar
from optax_polyak._base.trees import Tree

_REMEDIES = {
    "params": "call update(grads, state, params, ...)",
    "value": "pass the batch's loss as update(..., value=loss); with Flax's "
    "TrainState, call state.tx.update yourself",
    "value_fn": "pass the loss function as update(..., value_fn=loss, batch=batch)",
    "full_grad_fn": "pass update(..., full_grad_fn=lambda p: jax.grad(loss)(p, data))",
    "grad_fn": "pass the batch's gradient function as update(..., grad_fn=jax.grad(loss))",
}
OUTDATED = (
    "`state` is from an earlier release, or of another optimizer: "
    "convert a stored state with polyak.migrate(opt.init(params), state)."
)
_LOOKAHEAD = (
    " optax.lookahead drops all keywords: build it in the step, around "
    "opt._replace(update=functools.partial(opt.update, value=loss))."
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


def require_current(state: optax.OptState, kind: type) -> None:
    if not isinstance(state, kind):
        raise TypeError(OUTDATED)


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
