"""`jax.extend.core`, imported at its first use, since JAX promises nothing about it."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # tools that inspect modules ask for these
        raise AttributeError(name)
    try:
        from jax.extend import core

        return getattr(core, name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"`minimize` needs jax.extend.core.{name}, which this JAX lacks: upgrade "
            "optax_polyak, or run an optimizer such as auto_svrg in a loop of your own."
        ) from error
