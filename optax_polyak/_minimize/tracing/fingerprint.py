"""Keys that are equal only for jaxprs that compute the same, and copies to cache."""

import hashlib
import math
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from optax_polyak._minimize.tracing import extend

# Calls that carry Python functions for their derivatives, which are new at every trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class _ByIdentity:
    """Holds its object, so that no other can take the same address."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _is_closed(part: Any) -> bool:
    return isinstance(part, extend.ClosedJaxpr)


def _array_key(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or not value.is_fully_addressable:
            return _ByIdentity(value)
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
    values = np.asarray(value)
    return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()


def _parameter_key(part: Any) -> Hashable:
    if _is_closed(part):
        return *map(_array_key, part.consts), fingerprint(part.jaxpr)
    if isinstance(part, extend.Jaxpr):
        return fingerprint(part)
    if isinstance(part, tuple | list):
        return tuple(map(_parameter_key, part))
    if isinstance(part, np.ndarray):
        return _array_key(part)
    try:
        hash(part)
    except TypeError:
        return _ByIdentity(part)
    return part


def fingerprint(jaxpr: Any) -> Hashable:
    """A key to the values that `jaxpr` computes. It says nothing of their derivatives.

    What the key cannot look into, such as a callback, must be the same object to match.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, extend.Literal):
            return _array_key(atom.val), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    key: list[Hashable] = [*map(name, (*jaxpr.constvars, *jaxpr.invars))]
    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in (*_CUSTOM_DERIVATIVES, "custom_vmap_call"):
            parameters = {k: v for k, v in parameters.items() if k.startswith("call")}
        key += [equation.primitive, *parameters, _parameter_key([*parameters.values()])]
        key += map(name, (*equation.invars, *equation.outvars))
    return *key, *map(name, jaxpr.outvars)


def detached(jaxpr: Any) -> Any:
    """A copy that can be evaluated but not differentiated, and is safe to keep.

    It drops custom derivatives, whose closures would keep their objects alive. It also
    copies NumPy arrays: while anything holds JAX's conversion of one, later traces get that
    conversion, even if the array has since been changed in place.
    """

    def copy(part: Any) -> Any:
        if isinstance(part, extend.Literal) and not jax.typeof(part.val).weak_type:
            return extend.Literal(copy(part.val), part.aval)
        if _is_closed(part) and part.consts:
            return extend.ClosedJaxpr(detached(part.jaxpr), [*map(copy, part.consts)])
        if isinstance(part, extend.Jaxpr):
            return detached(part)
        if _is_closed(part):
            return extend.ClosedJaxpr(detached(part.jaxpr), [])
        if isinstance(part, tuple) and any(map(_is_closed, part)):
            return getattr(part, "_make", tuple)(map(copy, part))
        return np.array(part) if isinstance(part, np.ndarray) else part

    def copy_equation(equation: Any) -> Any:
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            equation = equation.replace(
                primitive=extend.primitives.closed_call_p,
                params={"call_jaxpr": equation.params["call_jaxpr"]},
            )
        return equation.replace(
            invars=[*map(copy, equation.invars)],
            params={name: copy(part) for name, part in equation.params.items()},
        )

    # In the newest JAX a jaxpr holds its constants, unless its constvars are given again.
    return jaxpr.replace(constvars=jaxpr.constvars, eqns=[*map(copy_equation, jaxpr.eqns)])


def equations(jaxpr: Any) -> Iterator[Any]:
    """All equations, with those of nested jaxprs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _nested(equation):
            yield from equations(inner)


def _nested(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for part in parameter if isinstance(parameter, tuple) else [parameter]:
            if _is_closed(part) or isinstance(part, extend.Jaxpr):
                yield getattr(part, "jaxpr", part)


def derivative_owners(jaxpr: Any) -> Iterator[Any]:
    """For each custom derivative, an object that stays the same only if the rule does.

    Within a jitted function that is its jaxpr, whose derivatives JAX itself traces only
    once. For any other rule no such object exists, and it is None.
    """
    for equation in jaxpr.eqns:
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            yield None
        for inner in _nested(equation):
            owners = [*derivative_owners(inner)]
            yield from [inner] if owners and equation.primitive.name == "jit" else owners


def largest_array(jaxpr: Any) -> int:
    """The most entries in any array that `jaxpr` computes."""
    results = (result.aval for equation in equations(jaxpr) for result in equation.outvars)
    return max((math.prod(getattr(aval, "shape", ())) for aval in results), default=1)
