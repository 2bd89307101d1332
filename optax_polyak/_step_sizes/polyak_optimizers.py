"""The optimizers made of one Polyak rule: AdaSPS, SPS and DecSPS."""

import optax

from optax_polyak._base.scalars import Scalar
from optax_polyak._step_sizes.descent import descend
from optax_polyak._step_sizes.polyak_rules import (
    scale_by_adasps,
    scale_by_decsps,
    scale_by_sps,
)


def adasps(
    c_scale: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    momentum: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSPS: SGD with a Polyak step size that decays only if the batches disagree.

    Use it for a stream of batches whose loss has a known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, :math:`D_t = f_t - f_{\min}` and
    :math:`S_t = D_0 + \dots + D_t`, the step is :math:`x_{t+1} = x_t - \eta_t g_t`, where

    .. math::

        \eta_t = \min\left(\frac{D_t}{c_{\text{scale}} \|g_t\|^2} \sqrt{\frac{S_0}{S_t}},\;
        \eta_{t-1}\right).

    This is Algorithm 2 of the paper, and with `restart_every` it is Algorithm 5, AdaSPS
    (DL). The proofs assume that each batch's loss is smooth, and bound the expected
    suboptimality of the averaged iterate after :math:`T` steps:

    - It is :math:`O(1/T + \sigma/\sqrt{T})` if the loss is convex and the iterates are
      projected onto a compact convex set (Theorem 1). Here :math:`\sigma^2` is the minimum
      of the loss minus the mean lower bound. If each batch's loss is strongly convex, the
      projection is not needed (Corollary 5).

    - It is :math:`O(1/T)` with no projection if each batch's loss is convex and one point
      brings them all to `f_min`, which is called interpolation (Theorem 2). If the loss is
      also strongly convex, the last iterate converges linearly (Theorem 6).

    The proofs do not cover `restart_every`, `max_learning_rate` or `momentum`.

    `update` needs ``value=``, the batch's loss. Passing ``f_min=`` there gives the batch
    its own bound. A step is skipped if its :math:`D_t` or gradient is 0, or is not finite.
    If the loss falls below `f_min`, :math:`D_t` is the distance between them, and a step
    outside `jit` warns.

    Args:
        c_scale: Divides the step size. The proofs ask for 1 or more.
        f_min: A lower bound of every batch's loss.
        c: The paper's constant c_p, in place of `c_scale`: η = D/(c·‖g‖²·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        max_learning_rate: An upper bound on the step size.
        momentum: The coefficient β of heavy-ball momentum, which makes the update m ← β·m −
            (1 − β)·η·g.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x: (x - 3.0) ** 2
        >>> opt, x = polyak.adasps(), jnp.array(0.0)
        >>> state = opt.init(x)
        >>> for _ in range(20):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = opt.update(grad, state, x, value=value)
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x), 2)
        3.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    rule = scale_by_adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
    )
    return descend(rule, momentum)


def sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SPS: SGD with the stochastic Polyak step size.

    With :math:`f_t` and :math:`g_t` the batch's loss and gradient, the step size is

    .. math::

        \eta_t = \frac{f_t - f_{\min}}{c \|g_t\|^2}.

    It is a baseline for `adasps`. It converges to a minimum only under interpolation, that
    is, if one point brings every batch's loss to `f_min`.

    `update` needs ``value=``, the batch's loss.

    Args:
        c: Divides the step size.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: An upper bound on the step size, which makes the method SPS_max.
        growth: Limits the step size to this factor times the previous one, starting from 1.
            The published value is ``2 ** (batch_size / n)``.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.sps(), jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        0.0

    References:
        Loizou et al., Stochastic Polyak Step-size for SGD: An Adaptive Learning Rate for
        Fast Convergence, AISTATS, 2021.
    """
    return descend(
        scale_by_sps(c, f_min=f_min, max_learning_rate=max_learning_rate, growth=growth)
    )


def decsps(
    c: Scalar = 1.0, *, f_min: Scalar = 0.0, max_learning_rate: Scalar | None = 10.0
) -> optax.GradientTransformationExtraArgs:
    r"""DecSPS: SGD with a Polyak step size that always decays.

    With :math:`f_t` and :math:`g_t` the batch's loss and gradient, and :math:`b_{-1}` equal
    to `c` times `max_learning_rate`, the step size is

    .. math::

        \eta_t = \frac{b_t}{c \sqrt{t + 1}}, \qquad b_t = \min\left(\frac{f_t -
        f_{\min}}{\|g_t\|^2},\; b_{t-1}\right).

    It is a baseline for `adasps`. It converges on convex losses without interpolation, but
    does not become faster with it.

    `update` needs ``value=``, the batch's loss.

    Args:
        c: Divides the step size.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: An upper bound on the first step size.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.decsps(), jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        1.0

    References:
        Orvieto et al., Dynamics of SGD with Stochastic Polyak Stepsizes: Truly Adaptive
        Variants and Convergence to Exact Solution, NeurIPS, 2022.
    """
    return descend(scale_by_decsps(c, f_min=f_min, max_learning_rate=max_learning_rate))
