"""The paper's Algorithm 1 around any Optax optimizer."""

import chex
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.descent import Descent, descend, parts_of
from optax_polyak._base.devices import AxisName
from optax_polyak._base.foreign import Foreign
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._base.scalars import Scalar
from optax_polyak._heuristics.proposal import Checked
from optax_polyak._heuristics.secant_svrg import SecantSVRG
from optax_polyak._paper.proxy import VarianceReduction
from optax_polyak._paper.snapshots import RefreshProb, Snapshots


def reduced(
    parts: Descent,
    refresh_prob: RefreshProb,
    mu: Scalar | None,
    key: chex.PRNGKey | None,
    axis_name: AxisName,
) -> optax.GradientTransformationExtraArgs:
    """Algorithm 1 if `mu` is given, and else untuned SVRG with the rule as a check."""
    axis_name = parts.axis_name if axis_name is None else axis_name
    rule, snapshots = parts.rule, Snapshots(refresh_prob, key)
    if mu is not None:
        settings.check_settings(mu=mu)
        needs_depth = "value_fn" not in rule.needs and bool(settings.concrete(mu) != 0)
        algorithm_1 = VarianceReduction(snapshots, mu, needs_depth)
        return descend(parts, estimator=algorithm_1, axis_name=axis_name)
    # Any other direction may have scales and momentum of its own.
    has_scales = rule.follows_direction and parts.direction is None
    has_momentum = has_scales and parts.momentum is None
    untuned = SecantSVRG(snapshots, has_scales, has_momentum, jumps=True)
    return descend(parts, rule=Checked(rule), estimator=untuned, axis_name=axis_name)


@injects_raw_key
def loopless_svrg(
    inner: optax.GradientTransformation,
    refresh_prob: RefreshProb,
    *,
    mu: Scalar | None = 0.0,
    key: chex.PRNGKey | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Adds loopless variance reduction to any Optax optimizer.

    It keeps a snapshot :math:`w` of the parameters and the full gradient
    :math:`\nabla f(w)`, and refreshes both with probability `refresh_prob` at each step. A
    refresh takes the point before the step. In place of the batch's loss :math:`f_t`,
    `inner` is given the proxy

    .. math::

        F_t(x) = f_t(x) + \langle c_t, x - x_t \rangle + \frac{\mu}{2} \|x - x_t\|^2, \qquad
        c_t = \nabla f(w) - \nabla f_t(w).

    Its gradient :math:`g_t + c_t` is unbiased, and its variance vanishes as :math:`x_t` and
    :math:`w` converge. This is Algorithm 1 of Jiang and Stich, with the step size left to
    `inner`.

    `update` needs `params`, ``value_fn=``, ``batch=``, and ``full_batch=`` or
    ``full_grad_fn=``, as for `adasvrps`. The full gradient is computed only at the first
    step and at a refresh. `update` needs ``value=`` if `inner` does.

    An optimizer of your own, or of another library, gets the following:

    - The first argument and ``grad=`` are :math:`g_t + c_t`.
    - ``value=`` is :math:`f_t(x_t) + \|c_t\|^2/(2\mu)`, so that a lower bound of the
      batch's loss also bounds the proxy. If `mu` is 0, it is :math:`f_t(x_t)`.
    - ``value_fn=`` is :math:`F_t` plus the same constant, which is ``value_fn.offset``.
    - ``value_fn.restarts`` is true at a refresh under ``mu=None``, where our rules restart
      their decay. It is no keyword, since Optax's line searches refuse unknown ones.
    - The other keywords are those that your `value_fn` did not take.

    The state's `learning_rate` is the step size that was taken. It is the length of the
    update over that of the gradient, or with `optax.inject_hyperparams` the injected rate
    after any cap. A field of that name in the state of `inner` is stored as
    `inner_learning_rate`.

    Args:
        inner: Any Optax optimizer.
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        mu: The proxy's μ. A Polyak step size, ours or Optax's, needs it above 0. With None
            the step is that of `auto_svrg`, or that of `inner` if it is shorter. Another
            library's optimizer then gets no scales and no momentum. Put weight decay before
            this, and a projection after.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> data, x = jnp.array([1.0, 3.0]), jnp.array(0.0)
        >>> opt = polyak.loopless_svrg(optax.sgd(0.5), refresh_prob=0.5)
        >>> updates, state = opt.update(
        ...     jax.grad(loss)(x, data[:1]), opt.init(x), x, value_fn=loss,
        ...     batch=data[:1], full_batch=data,
        ... )
        >>> float(x + updates)
        2.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    arguments.check_optimizer(inner=inner)
    parts = parts_of(inner) or Descent(Foreign(optax.with_extra_args_support(inner)))
    if "full_grad_fn" in parts.estimator.needs:
        raise ValueError("`inner` already has variance reduction: use it by itself.")
    return reduced(parts, refresh_prob, mu, key, axis_name)
