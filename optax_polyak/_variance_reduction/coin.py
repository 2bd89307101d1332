"""When the snapshot is refreshed: the coin and its schedules."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.scalars import Scalar, Sum, scalar
from optax_polyak._base.settings import check_settings

RefreshProb: TypeAlias = Scalar | Callable[[Any], Any]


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
