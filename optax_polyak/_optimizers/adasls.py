"""`adasls`: the paper's rule, or by default the one with a measured constant."""

import optax

from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.objective import Rule
from optax_polyak._base.scalars import Scalar
from optax_polyak._heuristics.annealing import Annealing
from optax_polyak._heuristics.cautious_search import CautiousSearch
from optax_polyak._heuristics.measured_constant import MeasuredConstant
from optax_polyak._heuristics.warm_start import line_search
from optax_polyak._paper.adasls import AdaSLS
from optax_polyak._paper.armijo import Armijo


def _rule(
    safeguard: bool, c_scale: Scalar, c: Scalar | None, annealing: Annealing, armijo: Armijo
) -> Rule:
    if safeguard:  # At ρ = 1/2, γ ends at the minimum of a parabola, so all of it is safe.
        return CautiousSearch(MeasuredConstant(c_scale, c, annealing, own_share=1), armijo)
    annealing.refuse()
    return AdaSLS(c_scale, c, annealing.restart_every, armijo)


def scale_by_adasls(
    c_scale: Scalar = 1.0,
    *,
    total_steps: Scalar | None = None,
    safeguard: bool = True,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasls`, whose settings it takes.

    `update` treats its input as a direction :math:`d`, searches downhill along it whichever
    way it points, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(
        ...     optax.sgd(1.0),
        ...     polyak.scale_by_adasls(safeguard=False, max_learning_rate=0.25),
        ... )
        >>> x = jnp.array(2.0)
        >>> opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, grad=2 * x, value_fn=lambda x: x**2
        ... )[0]
        Array(-0.5, dtype=float32)
    """
    armijo = line_search(max_learning_rate, decrease_factor, slope_rtol, warm_start)
    annealing = Annealing(total_steps, warmup_steps, restart_every)
    rule = _rule(safeguard, c_scale, c, annealing, armijo)
    return descend(Descent(rule, sign=1), axis_name=axis_name)


def adasls(
    c_scale: Scalar = 1.0,
    *,
    total_steps: Scalar | None = None,
    safeguard: bool = True,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    decrease_factor: Scalar = 0.8,
    slope_rtol: Scalar = 0.5,
    warm_start: bool = True,
    momentum: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSLS: SGD with a line search, and a decay that acts only if batches disagree.

    Use it in place of `adasps` when the loss has no known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, an Armijo line search finds a
    :math:`\gamma_t` with
    :math:`f_t(x_t - \gamma_t g_t) \le f_t(x_t) - \rho \gamma_t \|g_t\|^2`. Let
    :math:`G_t = \|g_t\|^2` and :math:`D_t = \gamma_t G_t`. The step is
    :math:`x_{t+1} = x_t - \eta_t g_t`.

    By default the paper's constant is measured from :math:`R_t`, the furthest distance from
    the start so far, as in DoG. The sum :math:`S_t` of the :math:`D_t` forgets as that
    distance grows, as in DoWG. With a bar for a running mean, and the decay of `adasps`,

    .. math::

        \eta_t = \min\left(1.2\, \text{decay}_t\, R_t
        \sqrt{\frac{\bar D_t}{\bar G_t S_t}},\; \gamma_t\right).

    This rule is our heuristic, and keeps one copy of the parameters. If a search fails or
    ends at a kink, it takes half the step of a typical :math:`\gamma`.

    ``safeguard=False`` is the paper's rule, and the proofs are for that alone. With
    :math:`S_t = D_0 + \dots + D_t`, it is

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

    The proofs do not cover `restart_every`, `momentum` or `direction`.

    `update` needs `params`, ``value=``, ``value_fn=`` and the keywords that `value_fn`
    names, such as ``batch=``. A step is skipped if its search finds no finite loss, and
    in the paper's rule if the search fails at all.

    Args:
        c_scale: Divides the step size, and by default multiplies R. A value below 0.02 is
            refused as a mistaken learning rate, and by default one above 50 as a mistaken
            `total_steps`. The proofs ask for 1 or more.
        total_steps: The number of steps in the run, if it is known. The step size then
            falls linearly to 0. Past the end it stays near 0.
        safeguard: False gives the paper's algorithm, iterate for iterate.
        c: The paper's constant c_l, in place of `c_scale`: η = γ/(c·√S).
        restart_every: Lets the step size rise again after this many steps, usually an
            epoch. By default it falls linearly to 0 in each period. In the paper's rule,
            the sum so far takes the place of its first term.
        warmup_steps: Multiplies the step size by a ramp from 0 to 1 of this length. None is
            no ramp, since the step size starts small anyway.
        max_learning_rate: γ_max, the longest trial step. With None the search has no upper
            bound.
        decrease_factor: β, the ratio of one trial step to the next longer one.
        slope_rtol: ρ, the fraction of the linear decrease that a trial step must achieve.
        warm_start: Whether the search starts from a typical γ, or in the paper's rule from
            the previous one. False backtracks from γ_max at every step, as in the paper. On
            a convex loss both find the same γ.
        momentum: The coefficient β of heavy-ball momentum, which makes the update m ← β·m −
            (1 − β)·η·g.
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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

        Ivgi, Hinder and Carmon, DoG is SGD's Best Friend: A Parameter-Free Dynamic Step
        Size Schedule, ICML, 2023.

        Khaled, Mishchenko and Jin, DoWG Unleashed: An Efficient Universal Parameter-Free
        Gradient Descent Method, NeurIPS, 2023.
    """
    armijo = line_search(max_learning_rate, decrease_factor, slope_rtol, warm_start)
    annealing = Annealing(total_steps, warmup_steps, restart_every)
    rule = _rule(safeguard, c_scale, c, annealing, armijo)
    return descend(
        Descent(rule, direction=direction, momentum=momentum), axis_name=axis_name
    )
