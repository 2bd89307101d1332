"""The optimizers made of one line search: AdaSLS and SLS."""

import optax

from optax_polyak._base.scalars import Scalar
from optax_polyak._step_sizes.descent import descend
from optax_polyak._step_sizes.linesearch_rules import scale_by_adasls, scale_by_sls


def adasls(
    c_scale: Scalar = 1.0,
    *,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
    momentum: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSLS: SGD with a line search, and a decay that acts only if batches disagree.

    Use it in place of `adasps` when the loss has no known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, an Armijo line search finds a
    :math:`\gamma_t` with
    :math:`f_t(x_t - \gamma_t g_t) \le f_t(x_t) - \rho \gamma_t \|g_t\|^2`. With :math:`S_t`
    the sum of :math:`\gamma_s \|g_s\|^2` up to step :math:`t`, the step is
    :math:`x_{t+1} = x_t - \eta_t g_t`, where

    .. math::

        \eta_t = \min\left(\frac{\rho \gamma_t}{c_{\text{scale}}} \sqrt{\frac{S_0}{S_t}},\;
        \eta_{t-1}\right).

    This is Algorithm 3 of the paper, and the search is Algorithm 4. The proofs assume that
    each batch's loss is smooth, and bound the expected suboptimality of the averaged
    iterate after :math:`T` steps:

    - It is :math:`O(1/T + \sigma/\sqrt{T})` if the loss is convex and the iterates are
      projected onto a compact convex set (Theorem 1). Here :math:`\sigma^2` is the minimum
      of the loss minus the mean of the batches' minima. If each batch's loss is strongly
      convex, the projection is not needed (Corollary 5).

    - It is :math:`O(1/T)` with no projection if each batch's loss is convex and one point
      minimizes them all, which is called interpolation (Theorem 2). If the loss is also
      strongly convex, the last iterate converges linearly (Theorem 6).

    The proofs do not cover `restart_every` or `momentum`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. A step whose search fails is skipped.

    Args:
        c_scale: Divides the step size. The proofs ask for 1 or more.
        c: The paper's constant c_l, in place of `c_scale`: η = γ/(c·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.
        momentum: The coefficient β of heavy-ball momentum, which makes the update m ← β·m −
            (1 − β)·η·g.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: (x - batch) ** 2 - 7.0
        >>> opt, x = polyak.adasls(), jnp.array(2.0)
        >>> value, grad = jax.value_and_grad(loss)(x, 1.0)
        >>> updates, state = opt.update(
        ...     grad, opt.init(x), x, value=value, value_fn=loss, batch=1.0
        ... )
        >>> bool(loss(x + updates, 1.0) < value)
        True

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    rule = scale_by_adasls(
        c_scale,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        warm_start=warm_start,
    )
    return descend(rule, momentum)


def sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    r"""SLS: SGD whose step size is found by an Armijo line search on each batch.

    With :math:`f_t` and :math:`g_t` the batch's loss and gradient, the step size is the
    longest trial step :math:`\gamma` that satisfies

    .. math::

        f_t(x_t - \gamma g_t) \le f_t(x_t) - \rho \gamma \|g_t\|^2.

    It is a baseline for `adasls`. It converges to a minimum only under interpolation, that
    is, if one point minimizes every batch's loss.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``.

    Args:
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        growth: Starts the search at this factor times the previous γ, or at γ_max if that
            is less. The published value is ``2 ** (batch_size / n)``.
        warm_start: Whether the search starts from the previous γ. False backtracks from
            γ_max at every step, as in the paper. On a convex loss both find the same γ.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.sls(max_learning_rate=0.5), jnp.array(2.0)
        >>> updates, _ = opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, value_fn=lambda x: x**2
        ... )
        >>> float(x + updates)
        0.0

    References:
        Vaswani et al., Painless Stochastic Gradient: Interpolation, Line-Search, and
        Convergence Rates, NeurIPS, 2019.
    """
    rule = scale_by_sls(
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        growth=growth,
        warm_start=warm_start,
    )
    return descend(rule)
