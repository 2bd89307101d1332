"""AdaGrad-Norm: one step size from the sum of squared gradients."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.objective import Direction, Objective, Rule, Step
from optax_polyak._base.scalars import Scalar, Sum, is_positive, scalar
from optax_polyak._base.trees import Tree, dot, scalar_dtype


class AdaGradState(NamedTuple):
    squares: Sum


def adagrad_step(squares: Sum, g: Tree, rate: Any, b0: Any, unit: Any = None) -> Step:
    """η = rate/√(b0² + Σ‖g‖²/unit), with the new sum as its state."""
    square = dot(g, g, squares.total.dtype, unit)
    squares = squares.add(square)
    eta = rate / jnp.sqrt(b0**2 + squares.total)
    usable = is_positive(square) & is_positive(squares.total) & jnp.isfinite(eta)
    return Step(eta, usable, squares)


@dataclasses.dataclass(frozen=True)
class AdaGradNorm(Rule):
    learning_rate: Scalar
    b0: Scalar

    def init(self, params: Tree) -> AdaGradState:
        return AdaGradState(Sum.zero(scalar_dtype(params)))

    def step_size(self, state: AdaGradState, f: Objective, d: Direction) -> Step:
        rate, b0 = (scalar(x, f.batch.dtype) for x in (self.learning_rate, self.b0))
        step = adagrad_step(state.squares, d.d, rate, b0)
        return step._replace(state=AdaGradState(step.state))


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
