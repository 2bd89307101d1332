"""One-line errors for the arguments of `init` and `update`."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import NUMERIC_TYPES
from optax_polyak._base.trees import Tree

_CALL = {
    "params": "params",
    "value": "value=value",
    "value_fn": "value_fn=loss, batch=batch",
    "full_grad_fn": "full_batch=data",
}
OUTDATED = (
    "`state` is from an earlier release, or of another optimizer: "
    "convert a stored state with polyak.migrate(opt.init(params), state)."
)
_DROPPED = (
    " No keyword has arrived, so a wrapper may have dropped them. In place of "
    "optax.MultiSteps inside a chain, use polyak.accumulate. Build optax.lookahead in the "
    "step, around opt._replace(update=functools.partial(opt.update, value=value)). With "
    "Flax's TrainState, call state.tx.update yourself."
)
_SVI = " NumPyro's SVI passes only `value`: there, use adasps, adasps_adam or auto_adamw."


def require(needs: Collection[str], params: Tree, keywords: dict[str, Any]) -> None:
    """Raises one error for all the arguments of `update` that are needed and not given."""
    given = {name for name, x in (keywords | {"params": params}).items() if x is not None}
    if "full_batch" in given:
        given.add("full_grad_fn")
    if not (missing := [name for name in _CALL if name in {*needs} - given]):
        return
    names = ", ".join(f"`{name}`" for name in missing)
    names = names.replace("`full_grad_fn`", "`full_grad_fn` or `full_batch`")
    call = ", ".join(text for name, text in _CALL.items() if name in ("params", *needs))
    # The wrappers that drop keywords pass on the parameters, and NumPyro adds the value.
    hints: dict[Any, str] = {("params",): _DROPPED, ("params", "value"): _SVI}
    hint = hints.get(tuple(sorted(given)), "")
    raise ValueError(
        f"This optimizer needs {names}: call update(grads, state, {call}).{hint}"
    )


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
