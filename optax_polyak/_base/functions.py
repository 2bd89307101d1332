"""The functions that `update` gets, as functions of the parameters alone."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_polyak._base.arguments import real_scalar, without_aux
from optax_polyak._base.devices import vary, varying
from optax_polyak._base.trees import Tree, cast_like, same_shapes

_NAMES = "value_fn", "grad_fn", "full_grad_fn"
_OURS = {*_NAMES, "value", "grad", "f_min", "full_batch"}


class Functions(NamedTuple):
    """Each is None if the keywords do not give it."""

    loss: Any
    grad_fn: Any
    full_grad_fn: Any
    taken: set[str]  # the keywords that they take

    @classmethod
    def of(cls, keywords: dict[str, Any], mean: Any, summed: Any) -> "Functions":
        """`mean` averages a result over the devices. `summed` is from `summed_axes`."""
        bound = {k: _bind(k, keywords) for k in _NAMES if keywords.get(k) is not None}
        loss: Any = None
        grad_fn: Any = None
        full = None
        if "value_fn" in bound:
            loss = functools.partial(_loss, bound["value_fn"], mean)
            grad_fn = functools.partial(_differentiate, loss, mean)
        if "grad_fn" in bound:
            grad_fn = _gradient("grad_fn", bound["grad_fn"], mean, summed)
        if "full_grad_fn" in bound:
            full = _gradient("full_grad_fn", bound["full_grad_fn"], mean, summed)
        if bound and (data := keywords.get("full_batch")) is not None:
            _check_full_batch(bound)
            full = cls.of(
                keywords | {"batch": data, "full_batch": None}, mean, summed
            ).grad_fn
        return cls(loss, grad_fn, full, {k for fn in bound.values() for k in fn.keywords})


def _check_full_batch(bound: dict[str, Any]) -> None:
    if "full_grad_fn" in bound:
        raise ValueError("Give `full_batch` or `full_grad_fn`, but not both.")
    name = "grad_fn" if "grad_fn" in bound else "value_fn"
    if bound[name].keywords.get("batch") is None:
        raise ValueError(
            f"`full_batch` takes the place of `batch` in `{name}`, which got no `batch`: "
            f"write it as {name}(params, batch), and pass batch=batch to `update`."
        )


def _bind(name: str, keywords: dict[str, Any]) -> functools.partial[Any]:
    """That function, with the keywords that it names."""
    if not callable(fn := keywords[name]):
        raise TypeError(f"`{name}` must be a function of the parameters.")
    signature = inspect.signature(fn)
    parameters = list(signature.parameters.values())
    names = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names |= keywords.keys() - _OURS
    remedy = "pass each further argument to `update` as a keyword of the same name"
    if name == "full_grad_fn":
        # It must never get the batch: not in place of data that it has as a default, and
        # not because it is simply jax.grad(value_fn).
        names -= {"batch", *(p.name for p in parameters if _is_data(p.default))}
        if inspect.unwrap(fn) is inspect.unwrap(keywords.get("value_fn", _bind)):
            names = set()
        remedy += ". To get the gradient of `value_fn` on all rows, pass full_batch=data"
    taken = {key: value for key, value in keywords.items() if key in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(f"`{name}` cannot be called ({error}): {remedy}.") from None
    return functools.partial(fn, **taken)


def _is_data(default: Any) -> bool:
    return any(map(np.ndim, jax.tree.leaves(default)))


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


def _gradient(name: str, fn: Any, mean: Any, summed: Any) -> Callable[[Tree], Tree]:
    def gradient(params: Tree) -> Tree:
        grad = fn(params)
        if axes := summed - varying(grad):
            # The result may be a sum, so this asks for each device's own gradient. JAX
            # raises if the function makes that cast too, and then it has taken the mean.
            with contextlib.suppress(ValueError):
                grad = fn(vary(params, axes))
        if not same_shapes(grad, params):
            raise ValueError(
                f"`{name}` must return the gradient alone, shaped like the parameters: "
                "use jax.grad, not jax.value_and_grad."
            )
        return mean(cast_like(grad, params))

    return gradient
