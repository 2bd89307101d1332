"""The optimizers made of one line search: AdaSLS and SLS."""

import optax

from optax_polyak._base.scalars import Scalar
from optax_polyak._step_sizes.descent import descend
from optax_polyak._step_sizes.linesearch_rules import scale_by_adasls, scale_by_sls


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
