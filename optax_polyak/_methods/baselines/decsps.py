"""DecSPS: a Polyak step size that decays as 1/√t."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import Scalar, counter, increment, positive_or, scalar
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._methods.lower_bound import CorrectedBound
from optax_polyak._methods.polyak_ratio import Polyak


class DecSPSState(NamedTuple):
    smallest_ratio: jax.Array  # 0 before the first usable step
    num_steps: jax.Array


@dataclasses.dataclass(frozen=True)
class DecSPS(Rule):
    c: Scalar
    max_learning_rate: Scalar | None
    needs = ("value",)

    def __post_init__(self) -> None:
        settings.check_settings(c=self.c)
        settings.check_optional(max_learning_rate=self.max_learning_rate)

    def init(self, params: Tree) -> DecSPSState:
        return DecSPSState(jnp.zeros([], scalar_dtype(params)), counter())

    def step_size(self, state: DecSPSState, f: Objective, d: Direction) -> Step:
        _, ratio, is_usable = Polyak.of(f, d)
        smallest = jnp.minimum(ratio, positive_or(state.smallest_ratio, jnp.inf))
        eta, count = smallest / scalar(self.c, ratio.dtype), increment(state.num_steps)
        if self.max_learning_rate is not None:
            eta = jnp.minimum(eta, scalar(self.max_learning_rate, eta.dtype))
        eta /= jnp.sqrt(count.astype(eta.dtype))
        return Step(eta, is_usable, DecSPSState(smallest, count))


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
