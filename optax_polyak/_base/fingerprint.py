"""What a function computes today, as a key to compiled code.

The function object will not do as a key. It stays the same when a global, an attribute or
an array that it reads has changed, and it is new for each closure over the same values.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


class ByIdentity:
    """Holds its object, so that no other can take the same address."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and self.value is other.value


def hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


def detached(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` with its own copies of the NumPy arrays that it reads.

    For as long as any trace holds JAX's conversion of such an array, all later traces get
    that conversion, even if the array has since been changed in place.
    """

    def copy(value: Any) -> Any:
        return np.array(value) if isinstance(value, np.ndarray) else value

    def copy_literal(atom: Any) -> Any:
        is_literal = isinstance(atom, core.Literal) and not jax.typeof(atom.val).weak_type
        return core.Literal(copy(atom.val), atom.aval) if is_literal else atom

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(functools.partial(fn), return_shape=True)(
            *arguments
        )
        steps = [e.replace(invars=[*map(copy_literal, e.invars)]) for e in traced.eqns]
        own = core.ClosedJaxpr(
            traced.jaxpr.replace(eqns=steps), [*map(copy, traced.consts)]
        )
        results = core.jaxpr_as_fun(own)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


class _Reader:
    """Turns a trace into a key, and notes facts about it on the way."""

    def __init__(self) -> None:
        self.tracers: list[Any] = []  # read from an enclosing jit, vmap or grad
        self.primitives: set[str] = set()
        self.peak = 1  # entries of the largest array that it makes

    def _constant(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)
            return None
        if isinstance(value, jax.Array):
            if not value.is_fully_addressable:
                return ByIdentity(value)
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                with jax.ensure_compile_time_eval():
                    value = jax.random.key_data(value)
        values = np.asarray(value)
        return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()

    def _describe(self, part: Any) -> Hashable:
        if hasattr(part, "jaxpr") and hasattr(part, "consts"):
            return *map(self._constant, part.consts), self._operations(part.jaxpr)
        if isinstance(part, core.Jaxpr):
            return self._operations(part)
        if isinstance(part, tuple | list):
            return tuple(map(self._describe, part))
        if isinstance(part, np.ndarray):
            return self._constant(part)
        return hashable(part)

    def _operations(self, jaxpr: Any) -> Hashable:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return self._constant(atom.val)
            return numbers.setdefault(atom, len(numbers)), atom.aval

        key: list[Hashable] = [*map(name, (*jaxpr.constvars, *jaxpr.invars))]
        for equation in jaxpr.eqns:
            primitive, settings = equation.primitive.name, equation.params
            self.primitives.add(primitive)
            sizes = (math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
            self.peak = max([self.peak, *sizes])
            if primitive.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
                # Their rules are new objects at every trace.
                settings = {k: v for k, v in settings.items() if k.startswith("call")}
            key += [primitive, *settings, self._describe([*settings.values()])]
            key += map(name, (*equation.invars, *equation.outvars))
        return *key, *map(name, jaxpr.outvars)


def operations(jaxpr: Any) -> Hashable:
    """A key to what an open jaxpr does with its inputs and constants."""
    return _Reader()._operations(jaxpr)


class Fingerprint(_Reader):
    """One trace of `fn`: its operations and constants in `key`, and facts about them."""

    def __init__(self, fn: Callable[..., Any], *arguments: Any):
        super().__init__()
        # A new function each time, since JAX would remember the trace of an old one.
        self.jaxpr = jax.make_jaxpr(functools.partial(fn))(*arguments)
        self.key = self._describe(self.jaxpr)

    @property
    def has_own_derivative(self) -> bool:
        """Such a rule is Python code that only a trace of the gradient runs."""
        return any(e.primitive.name.startswith("custom_") for e in self.jaxpr.eqns)
