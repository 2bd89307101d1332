"""AdaGrad-Norm: one step size from the sum of squared gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Scalar, Sum, counter, is_positive, scalar
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, dot, scalar_dtype


class AdaGradNormState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    squares: Sum


def empty_adagrad(params: Tree) -> AdaGradNormState:
    dtype = scalar_dtype(params)
    return AdaGradNormState(jnp.zeros([], dtype), counter(), Sum.zero(dtype))


def adagrad_step(
    grad: Tree, state: AdaGradNormState, rate: Any, b0: Any, unit: Any, usable: Any
) -> tuple[Tree, AdaGradNormState]:
    """−rate·g/√(b0² + Σ‖g‖²/unit)."""
    square = dot(grad, grad, state.learning_rate.dtype, unit)
    squares = state.squares.add(square)
    step = rate / jnp.sqrt(b0**2 + squares.total)
    usable &= is_positive(square) & is_positive(squares.total) & jnp.isfinite(step)
    new = AdaGradNormState(step, state.num_skipped, squares)
    return step_or_skip(usable, -step, grad, new, state)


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

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        **extra_args: Any,
    ) -> tuple[Tree, AdaGradNormState]:
        dtype = state.learning_rate.dtype
        usable = value is None or jnp.isfinite(arguments.loss_value(value, dtype))
        rate = scalar(learning_rate, dtype)
        return adagrad_step(updates, state, rate, scalar(b0, dtype), None, usable)

    return holding_other_leaves(
        optax.GradientTransformationExtraArgs(empty_adagrad, update)
    )
