"""One-line errors for the settings of a factory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from optax_polyak._base.scalars import NUMERIC_TYPES

_Rule = tuple[str, Callable[[Any], Any]]
_POSITIVE: _Rule = ("a finite number above 0", lambda x: (x > 0) & (x < math.inf))
_NON_NEGATIVE: _Rule = ("a finite number, 0 or more", lambda x: (x >= 0) & (x < math.inf))
_FRACTION: _Rule = ("strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
_DECAY: _Rule = ("at least 0 and below 1", lambda x: (x >= 0) & (x < 1))
_COUNT: _Rule = (
    "a whole number, 1 or more (round a ratio with //)",
    lambda x: (x >= 1) & (x < 2**31) & (x == np.floor(x)),
)
_LEAST_SCALE = np.float32(0.02)  # This is the least `c_scale` that the paper names.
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
    "every_k": _COUNT,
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
    "step_scale": (
        "a factor above 0, such as 0.3 or 3, or a schedule of such factors",
        _POSITIVE[1],
    ),
    "tol": _NON_NEGATIVE,
    "total_steps": (
        "the whole number of steps in the run, such as epochs * (n // batch_size)",
        _COUNT[1],
    ),
    "warmup_steps": ("a whole number, 0 or more", lambda x: _COUNT[1](x + 1)),
    "weight_decay": _NON_NEGATIVE,
}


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
        if not isinstance(value, NUMERIC_TYPES):
            raise TypeError(f"`{name}` must be {wanted}, not {value!r}.")
        if np.ndim(value):
            raise ValueError(f"`{name}` must be a scalar: use jax.vmap for a sweep.")
        number = concrete(value)
        # A schedule may reach 0, and `inject_hyperparams` passes its value as an array.
        is_rate = name.endswith(("learning_rate", "step_scale"))
        is_scheduled = is_rate and isinstance(value, jax.Array)
        if number is not None and not (holds(number) or (is_scheduled and number == 0)):
            raise ValueError(f"`{name}` must be {wanted}, not {value}.")


def check_optional(**settings: Any) -> None:
    check_settings(**{k: v for k, v in settings.items() if v is not None})


def check_constant(c_scale: Any, c: Any) -> None:
    check_settings(c_scale=c_scale)
    check_optional(c=c)
    if c is not None and concrete(c_scale) not in (None, 1):
        raise ValueError("`c` replaces `c_scale`: give only one of them.")
    if (scale := concrete(c_scale)) is not None and scale < _LEAST_SCALE:
        raise ValueError(
            f"`c_scale` is {scale:g}, but it is no learning rate: it divides the step "
            "size. Leave it out, or give the paper's constant as `c=` if you mean it."
        )
