"""PRNG keys as states hold them, and the streams drawn from one."""

import inspect
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

Factory = TypeVar("Factory", bound=Callable[..., Any])
Stream = Literal["refresh", "probe", "batches"]
# Any distinct words serve to keep the streams apart.
_STREAMS = {"refresh": 0x9E3779B9, "probe": 0x3C6EF372, "batches": 0xDAA66D2B}


def key_data(key: chex.PRNGKey | None) -> jax.Array:
    """Two raw words from a key of any kind. Checkpoints cannot all hold typed keys."""
    if key is None:
        return jnp.asarray(np.zeros(2, np.uint32))  # This is the data of key(0).
    try:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(
                key, impl="threefry2x32" if key.size == 2 else None
            )
        words = jax.random.key_data(key.reshape(()))
    except (AttributeError, TypeError):
        raise TypeError(
            "`key` must be one PRNG key, such as jax.random.key(seed)."
        ) from None
    if words.shape == (2,):
        return jnp.copy(words)
    return jax.random.bits(key, (2,), jnp.uint32)


class _RawKeySignature(inspect.Signature):
    def bind(self, /, *arguments: Any, **keywords: Any) -> inspect.BoundArguments:
        if keywords.get("key") is not None:
            keywords["key"] = key_data(keywords["key"])
        return super().bind(*arguments, **keywords)


def injects_raw_key(factory: Factory) -> Factory:
    """Makes `optax.inject_hyperparams` store the factory's `key` as raw data.

    It stores the arguments that the factory's signature binds, and Flax cannot save a typed
    key.
    """
    factory.__signature__ = _RawKeySignature.from_callable(factory)  # type: ignore[attr-defined]
    return factory


def key_at(data: jax.Array, count: jax.Array, stream: Stream) -> jax.Array:
    """A key of its own for each count and stream.

    Threefry is a block cipher, so keys that differ at all give unrelated numbers. Mixing
    the key's words directly saves `fold_in`, which is slow to compile and run on a CPU.
    """
    words = jnp.stack([count.astype(jnp.uint32), np.uint32(_STREAMS[stream])])
    return jax.random.wrap_key_data(data ^ words, impl="threefry2x32")
