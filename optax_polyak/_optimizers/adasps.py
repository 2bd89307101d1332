"""`adasps`: the paper's rule, or by default the one with a measured constant."""

import optax

from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.objective import Rule
from optax_polyak._base.scalars import Scalar
from optax_polyak._heuristics.annealing import Annealing
from optax_polyak._heuristics.lower_bound import CorrectedBound
from optax_polyak._heuristics.measured_constant import MeasuredConstant
from optax_polyak._paper.adasps import AdaSPS


def _rule(safeguard: bool, c_scale: Scalar, c: Scalar | None, annealing: Annealing) -> Rule:
    if safeguard:
        return CorrectedBound(MeasuredConstant(c_scale, c, annealing), finds_stalls=True)
    annealing.refuse()
    return CorrectedBound(AdaSPS(c_scale, c, annealing.restart_every), finds_stalls=False)


def scale_by_adasps(
    c_scale: Scalar = 1.0,
    *,
    total_steps: Scalar | None = None,
    safeguard: bool = True,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""Multiplies its input by the step size of `adasps`, whose settings it takes.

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
        >>> opt = optax.chain(
        ...     optax.scale_by_rms(),
        ...     polyak.scale_by_adasps(safeguard=False),
        ...     optax.scale(-1.0),
        ... )
        >>> x = jnp.array([2.0])  # the loss is x²
        >>> opt.update(2 * x, opt.init(x), value=4.0, grad=2 * x)[0].round(3)
        Array([-1.], dtype=float32)
    """
    rule = _rule(safeguard, c_scale, c, Annealing(total_steps, warmup_steps, restart_every))
    return descend(
        Descent(rule, f_min=f_min, max_learning_rate=max_learning_rate, sign=1),
        axis_name=axis_name,
    )


def adasps(
    c_scale: Scalar = 1.0,
    *,
    total_steps: Scalar | None = None,
    safeguard: bool = True,
    f_min: Scalar = 0.0,
    c: Scalar | None = None,
    restart_every: Scalar | None = None,
    warmup_steps: Scalar | None = None,
    max_learning_rate: Scalar | None = None,
    momentum: Scalar | None = None,
    direction: optax.GradientTransformation | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSPS: SGD with a Polyak step size that decays only if the batches disagree.

    Use it for a stream of batches whose loss has a known lower bound. With :math:`f_t` and
    :math:`g_t` the batch's loss and gradient, let :math:`D_t = f_t - f_{\min}` and
    :math:`G_t = \|g_t\|^2`. The step is :math:`x_{t+1} = x_t - \eta_t g_t`.

    By default the paper's constant is measured from :math:`R_t`, the furthest distance from
    the start so far, as in DoG. The sum :math:`S_t` of the :math:`D_t` forgets as that
    distance grows, as in DoWG. With a bar for a running mean,

    .. math::

        \eta_t = \min\left(1.2\, \text{decay}_t\, R_t
        \sqrt{\frac{\bar D_t}{\bar G_t S_t}},\; \frac{D_t}{2 G_t}\right).

    The decay is :math:`1 - t/T` in a run of :math:`T` steps. If the length is unknown, it
    falls as :math:`1/\sqrt{t}` unless the gradients vanish. This rule is our heuristic, and
    keeps one copy of the parameters. It also lowers an `f_min` at which the loss stalls.

    ``safeguard=False`` is the paper's rule, and the proofs are for that alone. With
    :math:`S_t = D_0 + \dots + D_t`, it is

    .. math::

        \eta_t = \min\left(\frac{D_t}{c_{\text{scale}} \|g_t\|^2} \sqrt{\frac{S_0}{S_t}},\;
        \eta_{t-1}\right).

    This is Algorithm 2 of the paper, and with `restart_every` it is Algorithm 5, AdaSPS
    (DL). The proofs assume that each batch's loss is smooth, and bound the expected
    suboptimality of the averaged iterate after :math:`T` steps:

    - It is :math:`O(1/T + \sigma/\sqrt{T})` if the loss is convex and the iterates are
      projected onto a compact convex set (Theorem 1). Here :math:`\sigma^2` is the minimum
      of the loss minus the mean lower bound. If each batch's loss is strongly convex, the
      projection is not needed (Corollary 5).

    - It is :math:`O(1/T)` with no projection if each batch's loss is convex and one point
      brings them all to `f_min`, which is called interpolation (Theorem 2). If the loss is
      also strongly convex, the last iterate converges linearly (Theorem 6).

    The proofs do not cover `restart_every`, `max_learning_rate`, `momentum` or `direction`.

    `update` needs ``value=``, the batch's loss, and also `params` if a later link changes
    the update. Passing ``f_min=`` there gives the batch its own bound. A step is skipped if
    its :math:`D_t` or gradient is 0, or is not finite. A loss below `f_min` lowers the
    bound.

    Args:
        c_scale: Divides the step size, and by default multiplies R. A value below 0.02 is
            refused as a mistaken learning rate, and by default one above 50 as a mistaken
            `total_steps`. The proofs ask for 1 or more.
        total_steps: The number of steps in the run, if it is known. The step size then
            falls linearly to 0. Past the end it stays near 0.
        safeguard: False gives the paper's algorithm, iterate for iterate.
        f_min: A lower bound of every batch's loss.
        c: The paper's constant c_p, in place of `c_scale`: η = D/(c·‖g‖²·√S).
        restart_every: Lets the step size rise again after this many steps, usually an
            epoch. By default it falls linearly to 0 in each period. In the paper's rule,
            the sum so far takes the place of its first term.
        warmup_steps: Multiplies the step size by a ramp from 0 to 1 of this length. None is
            no ramp, since the step size starts small anyway.
        max_learning_rate: An upper bound on the step size.
        momentum: The coefficient β of heavy-ball momentum, which makes the update m ← β·m −
            (1 − β)·η·g.
        direction: An Optax transformation of the gradient, such as a preconditioner, a
            clip or a partition. The step is along its output d, with ⟨g, d⟩ for ‖g‖².
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> loss = lambda x: (x - 3.0) ** 2
        >>> opt, x = polyak.adasps(), jnp.array(0.0)
        >>> state = opt.init(x)
        >>> for _ in range(100):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = opt.update(grad, state, x, value=value)
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x), 2)
        3.0

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.

        Ivgi, Hinder and Carmon, DoG is SGD's Best Friend: A Parameter-Free Dynamic Step
        Size Schedule, ICML, 2023.

        Khaled, Mishchenko and Jin, DoWG Unleashed: An Efficient Universal Parameter-Free
        Gradient Descent Method, NeurIPS, 2023.
    """
    rule = _rule(safeguard, c_scale, c, Annealing(total_steps, warmup_steps, restart_every))
    parts = Descent(rule, f_min=f_min, max_learning_rate=max_learning_rate)
    return descend(parts, direction=direction, momentum=momentum, axis_name=axis_name)
