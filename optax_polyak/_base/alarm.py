"""A warning from inside compiled code.

`jax.debug.callback` is an effect, which slows the dispatch of every step and stops
`jax.export`. This is a primitive without effects, which is left out where it cannot run.
"""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

_is_muted = contextvars.ContextVar("is_muted", default=False)
_alarm = core.Primitive("polyak_alarm")


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For tracing a loop that reports by itself."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


class Alarm:
    """Warns once in a run, on however many devices. A lower count starts a new run."""

    def __init__(self, message: str):
        self._message, self._last = message, np.inf

    def _sound(self, counts: Any) -> np.ndarray:
        if (count := int(np.max(counts))) > 0:
            is_new, self._last = count < self._last, count
            if is_new:
                warnings.warn(
                    self._message.format(count=count), RuntimeWarning, stacklevel=1
                )
        return np.zeros_like(counts)

    def __call__(self, condition: jax.Array, count: jax.Array) -> jax.Array:
        """Returns True. The step must depend on that, or the warning is optimized away."""
        if _is_muted.get():
            return jnp.array(True)
        count = jnp.where(condition, count, np.int32(0))
        return _alarm.bind(count, sound=self._sound) == 0


def _lower(context: Any, counts: Any, *, sound: Callable[..., Any]) -> Any:
    module = context.module_context
    # Code with a callback cannot be exported, kept in JAX's cache on disk, or cheaply
    # shared between processes.
    is_silent = (
        getattr(module.lowering_parameters, "for_export", True)
        or jax.config.values["jax_compilation_cache_dir"]
        or jax.process_count() > 1
    )

    def check(counts: jax.Array) -> jax.Array:
        if is_silent:
            return 0 * counts

        def call(counts: jax.Array) -> jax.Array:
            shape = jax.ShapeDtypeStruct(counts.shape, counts.dtype)
            return 0 * counts + jax.pure_callback(sound, shape, counts)

        return jax.lax.cond(counts.any(), call, lambda counts: counts, counts)

    return mlir.lower_fun(check, multiple_results=False)(context, counts)


_alarm.def_impl(lambda counts, *, sound: jnp.asarray(sound(np.asarray(counts))))
_alarm.def_abstract_eval(lambda counts, *, sound: counts)
batching.defvectorized(_alarm)
mlir.register_lowering(_alarm, _lower)
