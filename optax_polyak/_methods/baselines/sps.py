"""SPS and SPS_max: the stochastic Polyak step size."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._methods.lower_bound import CorrectedBound
from optax_polyak._methods.polyak_ratio import Polyak


class SPSState(NamedTuple):
    eta: jax.Array  # η_{t−1}, which starts at 1


@dataclasses.dataclass(frozen=True)
class SPS(Rule):
    c: Scalar
    max_learning_rate: Scalar | None
    growth: Scalar | None
    needs = ("value",)

    def __post_init__(self) -> None:
        settings.check_settings(c=self.c)
        settings.check_optional(growth=self.growth)

    def init(self, params: Tree) -> SPSState:
        return SPSState(jnp.ones([], scalar_dtype(params)))

    def step_size(self, state: SPSState, f: Objective, d: Direction) -> Step:
        _, ratio, is_usable = Polyak.of(f, d)
        eta = ratio / scalar(self.c, ratio.dtype)
        if self.growth is not None:
            eta = jnp.minimum(eta, scalar(self.growth, eta.dtype) * state.eta)
        if self.max_learning_rate is not None:  # a scheduled 0 is not remembered
            cap = positive_or(scalar(self.max_learning_rate, eta.dtype), jnp.inf)
            eta = jnp.minimum(eta, cap)
        return Step(eta, is_usable, SPSState(eta))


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
