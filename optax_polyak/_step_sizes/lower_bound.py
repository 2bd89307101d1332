"""The warning that a loss has reached `f_min`, for steps outside `jit`."""

import threading
import warnings

import jax

from optax_polyak._base.settings import concrete

_MESSAGE = (
    "The loss is at or below `f_min`, so `f_min` is no lower bound. Steps now use "
    "|value - f_min| as the gap, and can stall near the bound: lower `f_min`, or use "
    "auto_adamw, adasls or auto_svrg, which need none."
)
# This is not kept in the optimizer, which `optax.inject_hyperparams` builds anew at every
# step, nor in the state, whose fields checkpoints fix. No update depends on it.
_has_warned = threading.Event()


def start_run() -> None:
    _has_warned.clear()


def warn_if_violated(is_violated: jax.Array) -> None:
    """Warns once after each `start_run`. A traced condition cannot be read."""
    if not _has_warned.is_set() and concrete(is_violated):
        _has_warned.set()
        warnings.warn(_MESSAGE, RuntimeWarning, stacklevel=2)
