"""One-line errors for settings and for the arguments of `update`."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.trees import Tree, scalar

_Rule = tuple[str, Callable[[Any], Any]]
_POSITIVE: _Rule = ("a finite number above 0", lambda x: (x > 0) & (x < math.inf))
_NON_NEGATIVE: _Rule = ("a finite number, 0 or more", lambda x: (x >= 0) & (x < math.inf))
_FRACTION: _Rule = ("strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
_DECAY: _Rule = ("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
_COUNT: _Rule = (
    "a whole number, 1 or more (round a ratio with //)",
    lambda x: (x >= 1) & (x < 2**31) & (x == np.floor(x)),
)
_RULES: dict[str, _Rule] = {
    "a": _NON_NEGATIVE,
    "b0": _NON_NEGATIVE,
    "b1": _DECAY,
    "b2": _DECAY,
    "batch_size": _COUNT,
    "c": _POSITIVE,
    "c_scale": _POSITIVE,
    "chunk_size": _COUNT,
    "decrease_factor": _FRACTION,
    "f_min": ("a finite lower bound of the loss", np.isfinite),
    "growth": ("a finite number, 1 or more", lambda x: (x >= 1) & (x < math.inf)),
    "learning_rate": _POSITIVE,
    "max_epochs": _COUNT,
    "max_learning_rate": ("above 0", lambda x: x > 0),
    "momentum": _DECAY,
    "mu": _NON_NEGATIVE,
    "period": _COUNT,
    "refresh_prob": (
        "between 0 and 1, such as batch_size / n",
        lambda x: (x >= 0) & (x <= 1),
    ),
    "restart_every": _COUNT,
    "slope_rtol": _FRACTION,
    "tol": _NON_NEGATIVE,
    "weight_decay": _NON_NEGATIVE,
}
_REMEDIES = {
    "params": "call update(grads, state, params, ...)",
    "value": "pass the batch's loss as update(..., value=loss); with Flax's "
    "TrainState, call state.tx.update yourself",
    "value_fn": "pass the loss function as update(..., value_fn=loss, batch=batch)",
    "full_grad_fn": "pass update(..., full_grad_fn=lambda p: jax.grad(loss)(p, data))",
    "grad": "pass the loss's own gradient as update(..., grad=grads)",
}
_OUR_KEYWORDS = {*_REMEDIES, "f_min"}


def concrete(value: Any) -> np.ndarray | None:
    """The value as real NumPy numbers, or None while it is being traced."""
    if isinstance(value, jax.core.Tracer):
        return None
    return np.real(np.asarray(value)).astype(float)


def check_settings(**settings: Any) -> None:
    """Checks each setting by the rule for its name; traced values pass."""
    for name, value in settings.items():
        wanted, holds = _RULES[name]
        if callable(value):
            raise TypeError(
                f"`{name}` must be a number: to schedule it, wrap the factory in "
                "optax.inject_hyperparams."
            )
        if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
            raise TypeError(f"`{name}` must be {wanted}, not {value!r}.")
        if np.ndim(value):
            raise ValueError(f"`{name}` must be a scalar: use jax.vmap for a sweep.")
        number = concrete(value)
        # A warm-up schedule starts at 0, and `inject_hyperparams` passes it as an array.
        warming_up = name.endswith("learning_rate") and isinstance(value, jax.Array)
        if number is not None and not (holds(number) or (warming_up and number == 0)):
            raise ValueError(f"`{name}` must be {wanted}, not {value}.")


def check_optional(**settings: Any) -> None:
    check_settings(**{k: v for k, v in settings.items() if v is not None})


def require(**arguments: Any) -> None:
    for name, argument in arguments.items():
        if argument is None:
            raise ValueError(f"This optimizer needs `{name}`: {_REMEDIES[name]}.")
        if name.endswith("_fn") and not callable(argument):
            raise TypeError(f"`{name}` must be a function: {_REMEDIES[name]}.")


def real_scalar(value: Any, name: str) -> Any:
    """Returns `value` if it can be a loss."""
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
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


def bind_value_fn(
    value_fn: Any, extra_args: dict[str, Any]
) -> tuple[Callable[[Tree], jax.Array], dict[str, Any]]:
    """`value_fn` as a scalar function of the parameters, and the keywords it left."""
    require(value_fn=value_fn)
    signature = inspect.signature(value_fn)
    parameters = list(signature.parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= extra_args.keys() - _OUR_KEYWORDS
    taken = {name: value for name, value in extra_args.items() if name in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(
            f"`value_fn` cannot be called ({error}): pass each of its arguments after "
            "the parameters to `update`, as a keyword of the same name."
        ) from None
    bound = functools.partial(value_fn, **taken)

    def loss(params: Tree) -> jax.Array:
        return real_scalar(without_aux(bound(params)), "The result of `value_fn`")

    return loss, {k: v for k, v in extra_args.items() if k not in taken}


def check_unmasked(tree: Tree) -> None:
    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_masked, jax.tree.leaves(tree, is_leaf=is_masked))):
        raise ValueError(
            "Inside optax.masked or optax.partition this optimizer sees the whole loss "
            "but only some parameters: freeze with jax.lax.stop_gradient in the loss, "
            "or chain the partition before a scale_by_* part and pass grad=."
        )


def warn_if_below_bound(gap: jax.Array) -> None:
    """Outside `jit`, names the cause of a skip that a wrong `f_min` makes permanent."""
    number = concrete(gap)
    if number is not None and -math.inf < number < 0:
        warnings.warn(
            "The loss is below `f_min`, so this step is skipped: set `f_min` to a lower "
            "bound of the loss, or use adasls or auto_svrg, which need none.",
            RuntimeWarning,
            stacklevel=2,
        )
