"""The optimizers that use one batch at a time: a step-size rule, then descent."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.checks import check_optional
from optax_polyak._base.skipping import skip_as_one
from optax_polyak._base.trees import (
    Scalar,
    Tree,
    add_scale,
    scalar,
    scalar_dtype,
    scale,
    widen,
)
from optax_polyak._step_sizes.linesearch_rules import scale_by_adasls, scale_by_sls
from optax_polyak._step_sizes.polyak_rules import (
    scale_by_adasps,
    scale_by_decsps,
    scale_by_sps,
)


def descend(
    rule: optax.GradientTransformationExtraArgs, momentum: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """Steps against the output of `rule`, whose `grad` defaults to its input."""
    check_optional(momentum=momentum)

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        grad = updates if grad is None else grad
        step, state = rule.update(updates, state, params, grad=grad, **extra)
        return jax.tree.map(jnp.negative, step), state

    descent = optax.GradientTransformationExtraArgs(rule.init, update)
    if momentum is None:
        return descent
    return skip_as_one(optax.chain(descent, heavy_ball(momentum)))


def heavy_ball(momentum: Scalar) -> optax.GradientTransformation:
    """m ← β·m + (1 − β)·step, for any mix of dtypes."""

    def update(updates: Tree, state: Any, params: Tree = None) -> Any:
        decay = scalar(momentum, scalar_dtype(state.trace))
        trace = add_scale(scale(decay, state.trace), 1 - decay, updates)
        return trace, optax.TraceState(trace)

    return optax.GradientTransformation(
        lambda params: optax.TraceState(optax.tree.zeros_like(widen(params))), update
    )


def adasps(
    c_scale: Scalar = 1.0,
    *,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    momentum: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaSPS (Jiang and Stich, 2023): a Polyak step that decays only as noise demands.

    With D = value − f_min, S the running sum of D and S₀ its first term,

        η = min(D/‖g‖² · √(S₀/S) / c_scale, η_prev).

    `update` needs `value=`, the batch's loss; `f_min=` there gives the batch its own
    bound. A step with D ≤ 0, g = 0 or anything not finite is skipped.

    Args:
        c_scale: Divides the step. The paper's theory asks for 1 or more.
        f_min: A lower bound of every batch's loss.
        c: The paper's raw c_p, in place of `c_scale`: η = D/(c‖g‖²√S).
        restart_every: Sets S₀ ← S and forgets η_prev after this many steps, usually an
            epoch. This is the paper's AdaSPS (DL).
        max_learning_rate: A cap on η.
        momentum: Heavy-ball β: the update is m ← β·m − (1 − β)·η·g.

    Example:
        >>> opt, x = polyak.adasps(), jnp.array(2.0)
        >>> value, grad = jax.value_and_grad(lambda x: x**2)(x)
        >>> updates, state = opt.update(grad, opt.init(x), value=value)
        >>> float(optax.tree.get(state, "learning_rate"))
        0.25
    """
    rule = scale_by_adasps(
        c_scale,
        f_min=f_min,
        c=c,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
    )
    return descend(rule, momentum)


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
    """AdaSLS (Jiang and Stich, 2023): AdaSPS with a line search for the lower bound.

    With γ the Armijo step, S the running sum of γ‖g‖² and S₀ its first term,

        η = min(ρ·γ · √(S₀/S) / c_scale, η_prev).

    `update` needs `params`, `value=`, `value_fn=` and the keywords that `value_fn`
    names, such as `batch=`. A step whose search fails is skipped.

    Args:
        c_scale: Divides the step. The paper's theory asks for 1 or more.
        c: The paper's raw c_l, in place of `c_scale`: η = γ/(c√S).
        restart_every: As in `adasps`.
        max_learning_rate: γ_max. With None the search finds its own scale.
        decrease_factor: β, the ratio of neighbouring trial steps.
        slope_rtol: ρ, the share of the linear decrease that a step must achieve.
        warm_start: Search from the previous γ. False backtracks from γ_max at every
            step, as the paper prints it; on a convex loss both find the same γ.
        momentum: As in `adasps`.

    Example:
        >>> loss = lambda x, batch: (x - batch) ** 2 - 7.0
        >>> opt, x = polyak.adasls(), jnp.array(2.0)
        >>> value, grad = jax.value_and_grad(loss)(x, 1.0)
        >>> updates, state = opt.update(
        ...     grad, opt.init(x), x, value=value, value_fn=loss, batch=1.0
        ... )
        >>> bool(loss(x + updates, 1.0) < value)
        True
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


def sps(
    c: Scalar = 0.5,
    *,
    f_min: Scalar = 0.0,
    max_learning_rate: Scalar | None = None,
    growth: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The stochastic Polyak step (Loizou et al., 2021): η = D/(c‖g‖²).

    It converges only if every batch can reach `f_min` at once. `update` is called as
    for `adasps`.

    Args:
        c: Divides the step.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: A cap on η, which makes it SPS_max.
        growth: Smoothing: η is also at most growth·η_prev, starting from η_prev = 1.
            The published value is 2 ** (batch_size / n).

    Example:
        >>> opt, x = polyak.sps(), jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        0.0
    """
    return descend(
        scale_by_sps(c, f_min=f_min, max_learning_rate=max_learning_rate, growth=growth)
    )


def decsps(
    c: Scalar = 1.0, *, f_min: Scalar = 0.0, max_learning_rate: Scalar | None = 10.0
) -> optax.GradientTransformationExtraArgs:
    """DecSPS (Orvieto et al., 2022): a Polyak step that always decays as 1/√t.

        b = min(D/‖g‖², b_prev), starting from c·max_learning_rate;  η = b/(c√(t + 1)).

    `update` is called as for `adasps`.

    Args:
        c: Divides the step.
        f_min: A lower bound of every batch's loss.
        max_learning_rate: A cap on the first step.

    Example:
        >>> opt, x = polyak.decsps(), jnp.array(2.0)  # the loss is x²
        >>> float(x + opt.update(2 * x, opt.init(x), value=x**2)[0])
        1.0
    """
    return descend(scale_by_decsps(c, f_min=f_min, max_learning_rate=max_learning_rate))


def sls(
    *,
    max_learning_rate: Scalar | None = 10.0,
    decrease_factor: Scalar = 0.9,
    slope_rtol: Scalar = 0.1,
    growth: Scalar | None = None,
    warm_start: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """The stochastic line search (Vaswani et al., 2019): η is the Armijo step γ.

    It converges only if one point minimizes every batch. `update` is called as for
    `adasls`.

    Args:
        max_learning_rate: γ_max. With None the search finds its own scale.
        decrease_factor: β, as in `adasls`.
        slope_rtol: ρ, as in `adasls`.
        growth: The dynamic start: the search begins at min(growth·γ_prev, γ_max). The
            published value is 2 ** (batch_size / n).
        warm_start: As in `adasls`.

    Example:
        >>> opt, x = polyak.sls(max_learning_rate=0.5), jnp.array(2.0)
        >>> updates, _ = opt.update(
        ...     2 * x, opt.init(x), x, value=x**2, value_fn=lambda x: x**2
        ... )
        >>> float(x + updates)
        0.0
    """
    rule = scale_by_sls(
        max_learning_rate=max_learning_rate,
        decrease_factor=decrease_factor,
        slope_rtol=slope_rtol,
        growth=growth,
        warm_start=warm_start,
    )
    return descend(rule)
