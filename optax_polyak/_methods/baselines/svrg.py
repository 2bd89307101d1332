"""SVRG: variance reduction with a step size that the user chooses."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.trees import Tree
from optax_polyak._methods.proxy import on_proxy
from optax_polyak._methods.snapshots import RefreshProb


class ScheduleState(NamedTuple):
    num_steps: jax.Array


@dataclasses.dataclass(frozen=True)
class Scheduled(Rule):
    rate: Scalar | optax.Schedule

    def init(self, params: Tree) -> ScheduleState:
        return ScheduleState(counter())

    def step_size(self, state: ScheduleState, f: Objective, d: Direction) -> Step:
        rate = self.rate(state.num_steps) if callable(self.rate) else self.rate
        eta = scalar(rate, f.batch.dtype)
        return Step(eta, jnp.isfinite(eta), ScheduleState(increment(state.num_steps)))


@injects_raw_key
def svrg(
    learning_rate: Scalar | optax.Schedule,
    refresh_prob: RefreshProb,
    *,
    key: chex.PRNGKey | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SVRG: SGD with variance reduction and a step size that you choose.

    It keeps a snapshot :math:`w` of the parameters and the full gradient
    :math:`\nabla f(w)`, and refreshes both with probability `refresh_prob` at each step.
    With :math:`f_t` the batch's loss, the step is

    .. math::

        x_{t+1} = x_t - \eta \, (\nabla f_t(x_t) - \nabla f_t(w) + \nabla f(w)).

    It is a baseline for `adasvrps`. With `periodic_refresh` it is the classic form, with an
    outer loop.

    `update` needs `params`, ``value_fn=``, ``batch=``, and ``full_batch=`` or
    ``full_grad_fn=``, as for `adasvrps`.

    Args:
        learning_rate: The step size η, as a number or a schedule.
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
    return on_proxy(Descent(Scheduled(learning_rate)), refresh_prob, 0.0, key, axis_name)
