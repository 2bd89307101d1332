"""SVRG: variance reduction with a step size that the user chooses."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.trees import Tree, scalar_dtype, scale
from optax_polyak._methods.loopless_svrg import loopless_svrg
from optax_polyak._methods.variance_reduction import RefreshProb


class SGDState(NamedTuple):
    learning_rate: jax.Array
    num_steps: jax.Array


def svrg(
    learning_rate: Scalar | optax.Schedule,
    refresh_prob: RefreshProb,
    *,
    key: chex.PRNGKey | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SVRG: SGD with variance reduction and a step size that you choose.

    It keeps a snapshot :math:`w` of the parameters and the full gradient
    :math:`\nabla f(w)`, and refreshes both with probability `refresh_prob` at each step.
    With :math:`f_t` the batch's loss, the step is

    .. math::

        x_{t+1} = x_t - \eta \, (\nabla f_t(x_t) - \nabla f_t(w) + \nabla f(w)).

    It is a baseline for `adasvrps`. With `periodic_refresh` it is the classic form, with an
    outer loop.

    `update` needs `params`, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data.

    Args:
        learning_rate: The step size η, as a number or a schedule.
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.svrg(0.1, polyak.periodic_refresh(20))
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    if not callable(learning_rate):
        settings.check_settings(learning_rate=learning_rate)

    # optax.sgd, but keeping its step size where `optax.tree.get` finds it.
    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, SGDState]:
        rate = learning_rate(state.num_steps) if callable(learning_rate) else learning_rate
        rate = scalar(rate, state.learning_rate.dtype)
        return scale(-rate, updates), SGDState(rate, increment(state.num_steps))

    sgd = optax.GradientTransformation(
        lambda params: SGDState(jnp.zeros([], scalar_dtype(params)), counter()), update
    )
    return loopless_svrg(sgd, refresh_prob, key=key)
