"""SPS and SPS_max: the stochastic Polyak step size."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import descend
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._methods.adasps import polyak_rule


def scale_by_sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sps`, whose settings it takes.

    Given the loss's gradient as ``grad=``, `update` treats its input as a direction
    :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`. A
    preconditioner can therefore come first in a chain.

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
    settings.check_settings(c=c)
    settings.check_optional(growth=growth)

    def step_size(
        previous: jax.Array, D: jax.Array, ratio: jax.Array, is_below: Any
    ) -> Any:
        """Its memory is the previous step size, which starts at 1."""
        eta = ratio / scalar(c, D.dtype)
        if growth is not None:
            eta = jnp.minimum(eta, scalar(growth, D.dtype) * previous)
        cap = jnp.inf if max_learning_rate is None else max_learning_rate
        taken = jnp.minimum(eta, positive_or(scalar(cap, D.dtype), jnp.inf))
        return eta, jnp.where(is_below, jnp.maximum(taken, previous), taken)

    return polyak_rule(
        lambda dtype: jnp.ones([], dtype), step_size, f_min, max_learning_rate
    )


def sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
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
    rule = scale_by_sps(c, f_min=f_min, max_learning_rate=max_learning_rate, growth=growth)
    return descend(rule, direction=direction)
