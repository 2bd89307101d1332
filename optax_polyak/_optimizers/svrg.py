"""The published methods with variance reduction that the paper compares with."""

import chex
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._base.scalars import Scalar
from optax_polyak._optimizers.loopless_svrg import reduced
from optax_polyak._paper.adasvrg import AdaSVRG, MeasuredSVRG
from optax_polyak._paper.baselines import Scheduled
from optax_polyak._paper.snapshots import RefreshProb, Snapshots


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
    return reduced(Descent(Scheduled(learning_rate)), refresh_prob, 0.0, key, axis_name)


@injects_raw_key
def adasvrg(
    refresh_prob: RefreshProb,
    *,
    learning_rate: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSVRG: SVRG with the step size of AdaGrad-Norm, restarted at each snapshot.

    With :math:`v_t` the variance-reduced gradient of `svrg`, :math:`w_k` the latest
    snapshot, and the sum over the steps since then,

    .. math::

        x_{t+1} = x_t - \frac{\eta_k v_t}{\sqrt{\sum_s \|v_s\|^2}}, \qquad \eta_k =
        \frac{\|\nabla f(w_k)\|}{\sqrt{2} \max_{j \le k} L_j}.

    :math:`L_j` is the change of the full gradient between two snapshots, divided by their
    distance. :math:`L_0` costs one more full gradient, at a random point near the start.
    The published method uses `periodic_refresh`. It is a baseline for `adasvrps`.

    `update` needs `params`, ``value_fn=``, ``batch=``, and ``full_batch=`` or
    ``full_grad_fn=``, as for `adasvrps`.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        learning_rate: A fixed value for η_k, in place of the estimate.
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
        >>> opt = polyak.adasvrg(polyak.periodic_refresh(20))
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Dubois-Taine et al., SVRG Meets AdaGrad: Painless Variance Reduction, Machine
        Learning, 2022.
    """
    settings.check_optional(learning_rate=learning_rate)
    estimator = MeasuredSVRG(Snapshots(refresh_prob, key), learning_rate is None)
    return descend(Descent(AdaSVRG(learning_rate), estimator), axis_name=axis_name)
