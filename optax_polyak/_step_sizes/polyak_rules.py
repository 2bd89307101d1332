"""Step sizes built on Polyak's ratio D/‖g‖², where D = |value − f_min|."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.scalars import (
    Scalar,
    counter,
    increment,
    is_positive,
    positive_or,
    scalar,
)
from optax_polyak._base.skipping import step_or_skip
from optax_polyak._base.trees import Tree, dot, scalar_dtype
from optax_polyak._step_sizes import lower_bound
from optax_polyak._step_sizes.accumulator import Accumulator, accumulate, check_constants
from optax_polyak._step_sizes.objective import objective_of


class PolyakState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    memory: Any


class DecSPSMemory(NamedTuple):
    smallest_ratio: jax.Array  # 0 before the first usable step
    num_steps: jax.Array


def _polyak_rule(
    empty_memory: Callable[[Any], Any],
    rule: Callable[[Any, jax.Array, jax.Array], tuple[jax.Array, Any, Any]],
    default_f_min: Scalar,
    max_learning_rate: Scalar | None,
) -> optax.GradientTransformationExtraArgs:
    """Builds a transformation from rule(memory, D, D/‖g‖²) -> (η, memory, usable).

    The cap stays out of the memory, so that a scheduled cap can rise again.
    """
    settings.check_settings(f_min=default_f_min)
    settings.check_optional(max_learning_rate=max_learning_rate)

    def init(params: Tree) -> PolyakState:
        arguments.check_unmasked(params)
        lower_bound.start_run()
        dtype = scalar_dtype(params)
        return PolyakState(jnp.zeros([], dtype), counter(), empty_memory(dtype))

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        grad: Tree = None,
        f_min: Scalar | None = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Tree, PolyakState]:
        dtype = state.learning_rate.dtype
        if f_min is not None:
            arguments.real_scalar(f_min, "`f_min`")
        bound = scalar(default_f_min if f_min is None else f_min, dtype)
        grad = updates if grad is None else grad
        objective = objective_of(value, grad, value_fn, extra_args)
        batch_gap = arguments.loss_value(objective.batch_value, dtype) - bound
        gap = objective.polyak_gap(abs(batch_gap))

        slope = jnp.abs(dot(grad, updates, dtype, positive_or(gap, 1)))
        usable = is_positive(gap) & is_positive(slope)
        step, memory, rule_usable = rule(
            state.memory, positive_or(gap, 1), 1 / positive_or(slope, 1)
        )
        usable &= rule_usable & is_positive(step)
        if max_learning_rate is not None:
            step = jnp.minimum(step, scalar(max_learning_rate, dtype))
        step = objective.limit_polyak_step(step)

        # At the bound with no gradient, the batch is simply solved.
        is_violated = (batch_gap < 0) | (gap == 0) & (slope > 0)
        lower_bound.warn_if_violated(jnp.isfinite(batch_gap) & is_violated)
        new = PolyakState(step, state.num_skipped, memory)
        return step_or_skip(usable, step, updates, new, state)

    return optax.GradientTransformationExtraArgs(init, update)


def scale_by_adasps(
    c_scale: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasps`.

    Given the loss's gradient as ``grad=``, `update` treats its input as a direction
    :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`. A
    preconditioner can therefore come first in a chain.

    `update` needs ``value=``, the batch's loss.

    Args:
        c_scale: Divides the step size. The proofs ask for 1 or more.
        f_min: A lower bound of every batch's loss.
        c: The paper's constant c_p, in place of `c_scale`: η = D/(c·‖g‖²·√S).
        restart_every: Restarts the decay after this many steps, usually an epoch: the sum
            so far takes the place of its first term, and the step size may rise again.
        max_learning_rate: An upper bound on the step size.

    Returns:
        An `optax.GradientTransformationExtraArgs` that keeps the sign of its input.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt = optax.chain(
        ...     optax.scale_by_rms(), polyak.scale_by_adasps(), optax.scale(-1.0)
        ... )
        >>> x = jnp.array([2.0])  # the loss is x²
        >>> opt.update(2 * x, opt.init(x), value=4.0, grad=2 * x)[0].round(3)
        Array([-1.], dtype=float32)

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.
    """
    check_constants(c_scale, c, restart_every)

    def rule(memory: Accumulator, gap: jax.Array, ratio: jax.Array) -> Any:
        return accumulate(
            memory, gap, ratio, c_scale=c_scale, c=c, restart_every=restart_every
        )

    return _polyak_rule(
        functools.partial(Accumulator.empty, restart_every), rule, f_min, max_learning_rate
    )


def scale_by_sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `sps`.

    Given the loss's gradient as ``grad=``, `update` treats its input as a direction
    :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`. A
    preconditioner can therefore come first in a chain.

    `update` needs ``value=``, the batch's loss.

    Args:
        c: Divides the step size.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: An upper bound on the step size, which makes the method SPS_max.
        growth: Limits the step size to this factor times the previous one, starting from 1.
            The published value is ``2 ** (batch_size / n)``.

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

    References:
        Loizou et al., Stochastic Polyak Step-size for SGD: An Adaptive Learning Rate for
        Fast Convergence, AISTATS, 2021.
    """
    settings.check_settings(c=c)
    settings.check_optional(growth=growth)

    def rule(previous: jax.Array, gap: jax.Array, ratio: jax.Array) -> Any:
        step = ratio / scalar(c, ratio.dtype)
        if growth is not None:
            step = jnp.minimum(step, scalar(growth, ratio.dtype) * previous)
        if max_learning_rate is None:
            return step, step, True
        cap = positive_or(scalar(max_learning_rate, ratio.dtype), jnp.inf)
        return step, jnp.minimum(step, cap), True

    return _polyak_rule(lambda dtype: jnp.ones([], dtype), rule, f_min, max_learning_rate)


def scale_by_decsps(
    c: Scalar = 1.0, *, f_min: Scalar = 0.0, max_learning_rate: Scalar | None = 10.0
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `decsps`.

    Given the loss's gradient as ``grad=``, `update` treats its input as a direction
    :math:`d`, and uses :math:`|\langle g, d\rangle|` in place of :math:`\|g\|^2`. A
    preconditioner can therefore come first in a chain.

    `update` needs ``value=``, the batch's loss.

    Args:
        c: Divides the step size.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: An upper bound on the first step size.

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

    References:
        Orvieto et al., Dynamics of SGD with Stochastic Polyak Stepsizes: Truly Adaptive
        Variants and Convergence to Exact Solution, NeurIPS, 2022.
    """
    settings.check_settings(c=c)

    def rule(memory: DecSPSMemory, gap: jax.Array, ratio: jax.Array) -> Any:
        dtype = ratio.dtype
        smallest = jnp.minimum(ratio, positive_or(memory.smallest_ratio, jnp.inf))
        count = increment(memory.num_steps)
        step = smallest / scalar(c, dtype)
        if max_learning_rate is not None:
            cap = positive_or(scalar(max_learning_rate, dtype), jnp.inf)
            step = jnp.minimum(step, cap)
        return step / jnp.sqrt(count.astype(dtype)), DecSPSMemory(smallest, count), True

    def empty(dtype: Any) -> DecSPSMemory:
        return DecSPSMemory(jnp.zeros([], dtype), counter())

    return _polyak_rule(empty, rule, f_min, max_learning_rate)
