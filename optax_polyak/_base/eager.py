"""Loops outside `jit`, which JAX would compile again for every new closure."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend import core

from optax_polyak._base.fingerprint import operations

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class _Code:
    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=32)
def _compiled(code: _Code) -> Callable[..., Any]:
    return jax.jit(lambda arrays: core.jaxpr_as_fun(core.ClosedJaxpr(code.jaxpr, arrays))())


def run_compiled(fn: Callable[[], Result], witness: jax.Array) -> Result:
    """fn(), by code that is shared with all that differ only in the arrays that they read.

    Inside a trace, where `witness` is a tracer, it is a plain call.
    """
    if isinstance(witness, jax.core.Tracer) or jax.config.values["jax_disable_jit"]:
        return fn()
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    results = _compiled(_Code(operations(traced.jaxpr), traced.jaxpr))(traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
