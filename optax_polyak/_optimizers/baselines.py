"""The published methods without variance reduction that the paper compares with."""

import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.scalars import Scalar
from optax_polyak._heuristics.lower_bound import CorrectedBound
from optax_polyak._heuristics.warm_start import line_search
from optax_polyak._paper.baselines import SLS, SPS, AdaGradNorm, DecSPS


def scale_by_sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sps`, whose settings it takes.

    Given the loss's gradient by ``grad=``, ``grad_fn=`` or ``value_fn=``, `update` treats
    its input as a direction :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of
    :math:`\|g\|^2`. A preconditioner can therefore come first in a chain.

    `update` needs ``value=``, the batch's loss.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(polyak.scale_by_sps(), optax.scale(-1.0))
        >>> x = jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        0.0
    """
    rule = CorrectedBound(SPS(c, max_learning_rate, growth), finds_stalls=False)
    return descend(
        Descent(rule, f_min=f_min, max_learning_rate=max_learning_rate, sign=1),
        axis_name=axis_name,
    )


def sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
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
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
    rule = CorrectedBound(SPS(c, max_learning_rate, growth), finds_stalls=False)
    parts = Descent(rule, f_min=f_min, max_learning_rate=max_learning_rate)
    return descend(parts, direction=direction, axis_name=axis_name)


def scale_by_decsps(
    c: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = 10.0,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `decsps`, whose settings it takes.

    Given the loss's gradient by ``grad=``, ``grad_fn=`` or ``value_fn=``, `update` treats
    its input as a direction :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of
    :math:`\|g\|^2`. A preconditioner can therefore come first in a chain.

    `update` needs ``value=``, the batch's loss.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(polyak.scale_by_decsps(), optax.scale(-1.0))
        >>> x = jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        1.0
    """
    rule = CorrectedBound(DecSPS(c, max_learning_rate), finds_stalls=False)
    return descend(Descent(rule, f_min=f_min, sign=1), axis_name=axis_name)


def decsps(
    c: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = 10.0,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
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
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
    rule = CorrectedBound(DecSPS(c, max_learning_rate), finds_stalls=False)
    return descend(Descent(rule, f_min=f_min, direction=direction), axis_name=axis_name)


def scale_by_sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sls`, whose settings it takes.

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
        >>> opt = optax.chain(optax.sgd(1.0), polyak.scale_by_sls(max_learning_rate=0.25))
        >>> x = jnp.array(2.0)
        >>> opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, grad=2 * x, value_fn=lambda x: x**2
        ... )[0]
        Array(-1., dtype=float32)
    """
    armijo = line_search(max_learning_rate, decrease_factor, slope_rtol, warm_start, growth)
    return descend(Descent(SLS(armijo), sign=1), axis_name=axis_name)


def sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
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
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
    armijo = line_search(max_learning_rate, decrease_factor, slope_rtol, warm_start, growth)
    return descend(Descent(SLS(armijo), direction=direction), axis_name=axis_name)


def adagrad_norm(
    learning_rate: Scalar, *, b0: Scalar = 1e-10
) -> optax.GradientTransformationExtraArgs:
    r"""AdaGrad-Norm: SGD with one step size from the sum of squared gradient norms.

    With :math:`\alpha` the `learning_rate`, the step size is

    .. math::

        \eta_t = \frac{\alpha}{\sqrt{b_0^2 + \|g_0\|^2 + \dots + \|g_t\|^2}}.

    It is a baseline for `adasps`. `update` needs only the gradient.

    Args:
        learning_rate: The length of the first step.
        b0: The square root of the sum's initial value, in the gradient's units.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, grad = polyak.adagrad_norm(1.0), jnp.array([3.0, 4.0])
        >>> opt.update(grad, opt.init(grad))[0].round(3)
        Array([-0.6, -0.8], dtype=float32)

    References:
        Ward et al., AdaGrad Stepsizes: Sharp Convergence over Nonconvex Landscapes, ICML,
        2019.
    """
    settings.check_settings(learning_rate=learning_rate, b0=b0)
    return descend(Descent(AdaGradNorm(learning_rate, b0)))
