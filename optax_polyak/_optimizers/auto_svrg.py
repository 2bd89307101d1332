"""`auto_svrg`: the untuned SVRG of `secant_svrg.py`, with no check on its step."""

import chex
import optax

from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._heuristics.proposal import Unchecked
from optax_polyak._heuristics.secant_svrg import SecantSVRG
from optax_polyak._paper.snapshots import RefreshProb, Snapshots


@injects_raw_key
def auto_svrg(
    refresh_prob: RefreshProb,
    *,
    key: chex.PRNGKey | None = None,
    precondition: bool = True,
    accelerate: bool = True,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SVRG that estimates its own step size. It is our heuristic, with no proof.

    Use it for a loss that is a mean over a fixed data set. It needs no lower bound. With
    :math:`w` the snapshot, SVRG already computes
    :math:`y = \nabla f_t(x) - \nabla f_t(w)`. With :math:`s = x - w`, running averages over
    about an epoch, and the momentum :math:`\beta = 0.8`, the step is

    .. math::

        x^+ = x - (1 - \beta)\, \eta P (y + \nabla f(w)) + \beta (x - x^-), \qquad
        \eta = \frac{\text{avg}\, |\langle s, y \rangle|}{2\, \text{avg}\,
        \langle y, P y \rangle}.

    Here :math:`P` is a diagonal matrix of scales, which the same ratio gives for each
    entry. That takes no further evaluation. At each snapshot the parameters also move along
    :math:`s` to the minimum of the parabola that fits the last two full gradients. If the
    loss has risen since the last snapshot, the new one is rejected. `proximal` gives it a
    penalty or a constraint.

    `update` needs `params`, ``value_fn=``, ``batch=``, and ``full_batch=`` or
    ``full_grad_fn=``, as for `adasvrps`. It uses ``value=``, if given, to choose the first
    step size.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        precondition: Whether to rescale the entries whose curvature is far from typical.
        accelerate: Whether to use momentum, and to extrapolate at each snapshot. The
            rescaling and the acceleration stop by themselves once a later link alters a
            step, as a projection does.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2) - 100.0
        >>> opt = polyak.auto_svrg(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    snapshots = Snapshots(refresh_prob, key)
    estimator = SecantSVRG(snapshots, precondition, accelerate, jumps=accelerate)
    return descend(Descent(Unchecked(), estimator), axis_name=axis_name)
