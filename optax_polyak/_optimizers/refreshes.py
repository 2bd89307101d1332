"""Schedules for the snapshot refreshes, and the test whether one is due."""

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.readout import shown
from optax_polyak._base.settings import check_settings


def decaying_refresh(a: float = 0.1) -> optax.Schedule:
    """A schedule for `refresh_prob` that makes snapshot refreshes ever rarer.

    The probability is :math:`1/(a t + 1)`, for which the paper proves the convergence of
    `adasvrps` and `adasvrls` (Theorem 8).

    Args:
        a: The rate of the decay. The proof needs it below 1.

    Returns:
        An `optax.Schedule`.

    Examples:
        >>> import optax_polyak as polyak
        >>> float(polyak.decaying_refresh(0.1)(30))
        0.25

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    check_settings(a=a)
    return lambda count: 1 / (a * jnp.asarray(count, jnp.float32) + 1)


def periodic_refresh(period: int) -> optax.Schedule:
    """A schedule for `refresh_prob` that refreshes the snapshot at fixed intervals.

    The snapshots are the iterates 0, `period`, twice `period` and so on, as in classic
    SVRG.

    Args:
        period: The number of steps between refreshes, usually an epoch.

    Returns:
        An `optax.Schedule` whose values are 0 and 1.

    Examples:
        >>> import optax_polyak as polyak
        >>> [int(polyak.periodic_refresh(3)(t + 1)) for t in range(7)]
        [1, 0, 0, 1, 0, 0, 1]

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.
    """
    check_settings(period=period)
    return lambda count: jnp.asarray((count - 1) % period == 0, jnp.float32)


def refresh_due(state: optax.OptState) -> jax.Array:
    """Whether the next `update` will need the full gradient.

    It is for data that does not fit on a device. A Python loop can ask before each step,
    compute the full gradient at the current parameters from its own loader, and pass
    ``full_grad_fn=lambda _: that_gradient``.

    Args:
        state: An optimizer's state, which may be that of a chain or a wrapper.

    Returns:
        A boolean array, which is False if the optimizer has no variance reduction.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> bool(polyak.refresh_due(polyak.auto_svrg(0.01).init(jnp.zeros(3))))
        True
    """
    flag = shown(state, "refresh_due")
    return jnp.array(False) if flag is None else flag
