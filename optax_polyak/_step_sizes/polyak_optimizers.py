"""The optimizers made of one Polyak rule: AdaSPS, SPS and DecSPS."""

import optax

from optax_polyak._base.scalars import Scalar
from optax_polyak._step_sizes.descent import descend
from optax_polyak._step_sizes.polyak_rules import (
    scale_by_adasps,
    scale_by_decsps,
    scale_by_sps,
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
    bound. A step with D = 0, g = 0 or anything not finite is skipped. Should the loss fall
    below `f_min`, D is |value − f_min|, and a step outside `jit` warns.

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
