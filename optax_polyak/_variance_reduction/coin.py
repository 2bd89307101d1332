"""When the snapshot is refreshed: the coin and its schedules."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.checks import check_settings
from optax_polyak._base.trees import Scalar, Sum, scalar

RefreshProb = Scalar | Callable[[Any], Any]
Stream = Literal["coin", "probe", "batches"]
_STREAMS = {"coin": 0x9E3779B9, "probe": 0x3C6EF372, "batches": 0xDAA66D2B}


def decaying_refresh(a: float = 0.1) -> optax.Schedule:
    """The paper's refresh probability 1/(a·t + 1).

    Example:
        >>> float(polyak.decaying_refresh(0.1)(30))
        0.25
    """
    check_settings(a=a)
    return lambda count: 1 / (a * jnp.asarray(count, jnp.float32) + 1)


def periodic_refresh(period: int) -> optax.Schedule:
    """Classic SVRG: the snapshots are the iterates 0, period, 2·period and so on.

    Example:
        >>> [int(polyak.periodic_refresh(3)(t + 1)) for t in range(7)]
        [1, 0, 0, 1, 0, 0, 1]
    """
    check_settings(period=period)
    return lambda count: jnp.asarray((count - 1) % period == 0, jnp.float32)


def probability(refresh_prob: RefreshProb, count: Any) -> jax.Array:
    value = refresh_prob(count) if callable(refresh_prob) else refresh_prob
    return jnp.clip(scalar(value, jnp.float32), 0, 1)


def key_data(key: jax.Array | None) -> jax.Array:
    """Two raw words from a key of any kind. Checkpoints cannot all hold typed keys."""
    if key is None:
        return jnp.asarray(np.zeros(2, np.uint32))  # the data of jax.random.key(0)
    try:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        words = jax.random.key_data(key.reshape(()))
    except (AttributeError, TypeError):
        raise TypeError(
            "`key` must be one PRNG key, such as jax.random.key(seed)."
        ) from None
    if words.shape == (2,):
        return jnp.copy(words)
    return jax.random.bits(key, (2,), jnp.uint32)


def key_at(data: jax.Array, count: jax.Array, stream: Stream) -> jax.Array:
    """A key of its own for each count and stream.

    Threefry is a block cipher, so keys that differ at all give unrelated numbers. Mixing
    the key's words directly saves `fold_in`, which is slow to compile and run on a CPU.
    """
    words = jnp.stack([count.astype(jnp.uint32), np.uint32(_STREAMS[stream])])
    return jax.random.wrap_key_data(data ^ words, impl="threefry2x32")


def draw_wait(key: jax.Array) -> Sum:
    """One draw that decides every coin up to the next win; see `toss`."""
    wait = jax.random.exponential(key, dtype=jnp.float32)
    return Sum(wait, jnp.zeros_like(wait))


def toss(wait: Sum, prob: jax.Array) -> tuple[Sum, jax.Array]:
    """Tosses a coin of probability `prob`; returns the wait left and whether it won.

    Each toss takes −log(1 − p) off an exponential wait. The exponential has no memory,
    so running out is an independent coin, and the random generator runs only on a win.
    """
    wait = wait.add(jnp.maximum(jnp.log1p(-prob), -1e3))
    return wait, wait.total < 0
