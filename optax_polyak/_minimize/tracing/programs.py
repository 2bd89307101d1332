"""A user's function as it is at this moment, in a form that `jit` can take as an argument.

The function object cannot be the key to compiled code. It stays the same when a global or
an attribute that it reads has changed, it is new for each closure over the same values, and
a cache that held it would keep the closure alive. So the function is traced at every call,
and compiled code evaluates only those traces: equal traces may share it, by construction.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from optax_polyak._base.trees import Tree
from optax_polyak._minimize.tracing import extend
from optax_polyak._minimize.tracing.fingerprint import (
    derivative_owners,
    detached,
    fingerprint,
)

Result = TypeVar("Result")
_MAX_COMPILED = 96  # functions, of which the least recently used is dropped


@dataclasses.dataclass(frozen=True, eq=False)
class _Code:
    """Equal traces share one of these, so they compare by identity."""

    jaxpr: Any
    outputs: Any  # their tree structure


# An entry of either lasts for as long as compiled code or a `Program` uses it.
_codes: weakref.WeakValueDictionary[Hashable, _Code] = weakref.WeakValueDictionary()
_derivatives: weakref.WeakValueDictionary[Hashable, _Code] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A function for one set of shapes. It cannot be differentiated: see `Trace.derive`."""

    code: _Code = dataclasses.field(metadata={"static": True})
    constants: list[Any]  # the arrays that the function reads by itself
    bound: tuple[Tree, ...] = ()  # its leading arguments

    def bind(self, *arguments: Tree) -> "Program":
        return dataclasses.replace(self, bound=(*self.bound, *jax.tree.leaves(arguments)))

    def __call__(self, *arguments: Tree) -> Tree:
        return _evaluate(self.code, self.constants, *self.bound, *arguments)


def _evaluate(code: _Code, constants: list[Any], *arguments: Tree) -> Tree:
    evaluate = extend.jaxpr_as_fun(extend.ClosedJaxpr(code.jaxpr, constants))
    return jax.tree.unflatten(code.outputs, evaluate(*jax.tree.leaves(arguments)))


class Trace:
    """Of fn(*arguments), which may be shapes alone."""

    def __init__(self, fn: Callable[..., Tree], *arguments: Tree):
        # JAX would remember the trace of `fn` itself, but not that of a new function.
        trace = jax.make_jaxpr(lambda *given: fn(*given), return_shape=True)
        closed, self.shapes = trace(*arguments)
        self.jaxpr, self._constants = closed.jaxpr, list(closed.consts)
        self._outputs = jax.tree.structure(self.shapes)

    @functools.cached_property
    def _key(self) -> Hashable:
        return fingerprint(self.jaxpr), self._outputs

    def program(self) -> Program:
        code = _codes.get(self._key)
        if code is None:
            code = _codes[self._key] = _Code(detached(self.jaxpr), self._outputs)
        return Program(code, self._constants)

    def derive(self, derivative: Callable[..., Tree], *arguments: Tree) -> Program:
        """The program of derivative(fn, *arguments), which may differentiate fn.

        Tracing it takes ten times as long as tracing fn, so that is skipped where fn and
        all its custom derivatives are known to be those of an earlier call.
        """
        owners, key = [*derivative_owners(self.jaxpr)], None
        if all(owner is not None for owner in owners):
            key = (
                derivative,
                self._key,
                *jax.tree.leaves(arguments),
                *map(weakref.ref, owners),
            )
        if (code := _derivatives.get(key)) is not None:
            return Program(code, []).bind(self._constants)

        def apply(constants: list[Any], *arguments: Tree) -> Tree:
            fn = functools.partial(_evaluate, _Code(self.jaxpr, self._outputs), constants)
            return derivative(fn, *arguments)

        program = Trace(apply, self._constants, *arguments).program()
        if key is not None and not program.constants:
            _derivatives[key] = program.code
        return program.bind(self._constants)


@functools.lru_cache(maxsize=_MAX_COMPILED)
def _jitted(fn: Callable[..., Any], structure: Hashable, **static: Any) -> Any:
    # An unused argument may be the only one that says on which devices to run.
    return jax.jit(functools.partial(fn, **static), keep_unused=True)


def call_compiled(fn: Callable[..., Result], *arguments: Tree, **static: Any) -> Result:
    """Calls `fn` under `jit`, with a bound on how much compiled code stays in memory."""
    return _jitted(fn, jax.tree.structure(arguments), **static)(*arguments)
