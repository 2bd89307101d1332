"""The functions that `update` gets, as functions of the parameters alone."""

import contextlib
import dataclasses
import functools
import inspect
from typing import Any

import jax
import numpy as np
import optax

from optax_polyak._base import devices
from optax_polyak._base.arguments import real_scalar, without_aux
from optax_polyak._base.trees import Tree, cast_like, same_shapes

_NAMES = "value_fn", "grad_fn", "full_grad_fn"
_OURS = {*_NAMES, "value", "grad", "f_min", "full_batch"}


def _bind(name: str, keywords: dict[str, Any]) -> functools.partial[Any] | None:
    """The function of that name, with the keywords that it takes."""
    if (fn := keywords.get(name)) is None:
        return None
    if not callable(fn):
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
        defaults = {p.name: jax.tree.leaves(p.default) for p in parameters}
        names -= {"batch", *(k for k, x in defaults.items() if any(map(np.ndim, x)))}
        if inspect.unwrap(fn) is inspect.unwrap(keywords.get("value_fn", _bind)):
            names = set()
        remedy += ". To get the gradient of `value_fn` on all rows, pass full_batch=data"
    taken = {key: value for key, value in keywords.items() if key in names}
    try:
        signature.bind(None, **taken)
    except TypeError as error:
        raise TypeError(f"`{name}` cannot be called ({error}): {remedy}.") from None
    return functools.partial(fn, **taken)


@dataclasses.dataclass(frozen=True)
class Functions:
    """The user's functions, or None for each that is not given."""

    value_fn: Any
    grad_fn: Any
    full_grad_fn: Any
    on_all_rows: "Functions | None" = None  # the same, with `full_batch` as the batch
    axis_name: devices.AxisName = None  # The results are averaged over these axes.
    summed: frozenset[Any] = frozenset()  # `jax.grad` sums over these axes.

    @classmethod
    def of(cls, keywords: dict[str, Any], **axes: Any) -> "Functions":
        value_fn, grad_fn, full_grad_fn = (_bind(name, keywords) for name in _NAMES)
        whole, source = None, grad_fn or value_fn
        if source and (data := keywords.get("full_batch")) is not None:
            name = "grad_fn" if grad_fn else "value_fn"
            if full_grad_fn:
                raise ValueError("Give `full_batch` or `full_grad_fn`, but not both.")
            if source.keywords.get("batch") is None:
                raise ValueError(
                    f"`full_batch` takes the place of `batch` in `{name}`, which got no "
                    f"`batch`: write it as {name}(params, batch), and pass batch=batch too."
                )
            whole = cls.of(keywords | {"batch": data, "full_batch": None}, **axes)
        return cls(value_fn, grad_fn, full_grad_fn, whole, **axes)

    def loss(self, params: Tree) -> jax.Array:
        try:
            output = self.value_fn(params)
        except TypeError as error:
            if "'State' object is not callable" not in str(error):
                raise
            raise TypeError(
                "Under Flax NNX, `value_fn` gets the parameters and not the model: rebuild "
                "the model in it with nnx.merge(graph, params, rest, copy=True)."
            ) from error
        value = real_scalar(without_aux(output), "The result of `value_fn`")
        return devices.mean(value, self.axis_name)

    def grad(self, params: Tree) -> Tree:
        if self.grad_fn:
            return self._called("grad_fn", self.grad_fn, params)
        try:
            grad = jax.grad(self.loss)(params)
        except Exception as error:
            self.loss(params)  # This raises any error of the function itself.
            raise TypeError(
                "JAX cannot differentiate `value_fn`: pass the loss's gradient as `grad=`, "
                "or as a function `grad_fn=`, which variance reduction needs."
            ) from error
        return devices.mean(optax.tree.conj(grad), self.axis_name)

    def full_grad(self, params: Tree) -> Tree:
        if self.on_all_rows:
            return self.on_all_rows.grad(params)
        return self._called("full_grad_fn", self.full_grad_fn, params)

    def _called(self, name: str, fn: Any, params: Tree) -> Tree:
        grad = fn(params)
        if axes := self.summed - devices.varying(grad):
            # The result may be a sum, so this asks for each device's own gradient. JAX
            # raises if the function makes that cast too, and then it has taken the mean.
            with contextlib.suppress(ValueError):
                grad = fn(devices.vary(params, axes))
        if not same_shapes(grad, params):
            raise ValueError(
                f"`{name}` must return the gradient alone, shaped like the parameters: "
                "use jax.grad, not jax.value_and_grad."
            )
        return devices.mean(cast_like(grad, params), self.axis_name)
