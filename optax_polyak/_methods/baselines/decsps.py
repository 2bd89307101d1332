"""DecSPS: a Polyak step size that decays as 1/√t."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import descend
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._methods.adasps import polyak_rule


class DecSPSMemory(NamedTuple):
    # 0 before the first usable step, and negated while all losses have been below `f_min`.
    smallest_ratio: jax.Array
    num_steps: jax.Array


def scale_by_decsps(
    c: Scalar = 1.0, *, f_min: Scalar = 0.0, max_learning_rate: Scalar | None = 10.0
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `decsps`, whose settings it takes.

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
        >>> opt = optax.chain(polyak.scale_by_decsps(), optax.scale(-1.0))
        >>> x = jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        1.0
    """
    settings.check_settings(c=c)

    def step_size(
        memory: DecSPSMemory, D: jax.Array, ratio: jax.Array, is_below: Any
    ) -> Any:
        old = memory.smallest_ratio
        smallest = jnp.minimum(
            ratio, positive_or(jnp.where(is_below, abs(old), old), jnp.inf)
        )
        kept = jnp.where(is_below, positive_or(old, -smallest), smallest)
        count = increment(memory.num_steps)
        eta = smallest / scalar(c, D.dtype)
        if max_learning_rate is not None:
            eta = jnp.minimum(eta, positive_or(scalar(max_learning_rate, D.dtype), jnp.inf))
        return eta / jnp.sqrt(count.astype(D.dtype)), DecSPSMemory(kept, count)

    def empty(dtype: Any) -> DecSPSMemory:
        return DecSPSMemory(jnp.zeros([], dtype), counter())

    return polyak_rule(empty, step_size, f_min, max_learning_rate)


def decsps(
    c: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = 10.0,
    direction: optax.GradientTransformation | None = None,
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
    rule = scale_by_decsps(c, f_min=f_min, max_learning_rate=max_learning_rate)
    return descend(rule, direction=direction)
