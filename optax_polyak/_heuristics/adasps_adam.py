"""AdaSPS for networks: restarts, momentum and Adam's preconditioner."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, settings
from optax_polyak._base.decay import decayed_weights
from optax_polyak._base.descent import heavy_ball
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.skipping import skip_as_one
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    all_finite,
    dot,
    scalar_dtype,
    scale,
    squared,
)
from optax_polyak._methods.adasps import PolyakState, scale_by_adasps

_SMALLEST_SIZE = 0.02  # assumed of parameters that start at zero
# The smallest ε that still covers gradients whose squares underflow in float32. Adam's
# usual 1e-8 would tie the step to the loss's units.
_EPSILON = 1e-18


class AdaSPSAdamState(NamedTuple):
    num_steps: jax.Array
    mean_square: Tree
    rule: PolyakState
    velocity: optax.TraceState


def _relative_cap(params: Tree, count: jax.Array, epoch_left: jax.Array) -> jax.Array:
    """min(0.08, 1/√t) of a typical parameter, falling to 0 over each epoch.

    Polyak's ratio overshoots when a network's loss stays far above `f_min`; the falling cap
    replaces the decay that AdaSPS would then give. The typical size is a geometric
    mean over the leaves, so that one table of embeddings does not set it.
    """
    leaves = [x for x in jax.tree.leaves(params) if jnp.size(x)]
    log_size, total = jnp.zeros_like(count), sum(map(jnp.size, leaves))
    for x in leaves:
        mean_square = dot(x, x, count.dtype) / float(jnp.size(x))
        share = jnp.size(x) / total
        log_size += share / 2 * jnp.log(jnp.maximum(mean_square, _SMALLEST_SIZE**2))
    return epoch_left * jnp.minimum(0.08, 1 / jnp.sqrt(count)) * jnp.exp(log_size)


def adasps_adam(
    restart_every: Scalar,
    *,
    c_scale: Scalar = 0.25,
    f_min: Scalar = 0.0,
    momentum: Scalar = 0.9,
    b2: Scalar = 0.999,
    weight_decay: Scalar = 0.0,
    mask: Any = None,
    max_learning_rate: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSPS along Adam's direction. It is our heuristic for networks, with no proof.

    `auto_adamw` usually trains better. With :math:`v` Adam's running mean of :math:`g^2`,
    :math:`\eta` the step size of `scale_by_adasps` along :math:`d`, and :math:`\lambda` the
    weight decay,

    .. math::

        d = g/\sqrt{v}, \qquad m \leftarrow \beta m + (1 - \beta) \eta d, \qquad x
        \leftarrow x - m - \eta \lambda x.

    `update` needs `params` and ``value=``, the batch's loss.

    Args:
        restart_every: The number of steps in an epoch.
        c_scale: Divides the step size. The default is below 1 because the rule keeps the
            smallest Polyak ratio of the epoch, and momentum averages out the noise.
        f_min: A lower bound of every batch's loss.
        momentum: β.
        b2: The decay rate of v.
        weight_decay: λ, decoupled as in `optax.adamw`. Leave it out of the loss.
        mask: The leaves to decay, as in `optax.adamw`.
        max_learning_rate: A fixed upper bound on η. None bounds it by min(0.08, 1/√t) times
            the typical size of a parameter, times the fraction of the epoch that is left.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.adasps_adam(restart_every=100), jnp.array([1.0, -1.0])
        >>> opt.update(2 * x, opt.init(x), x, value=x @ x)[0].round(4)
        Array([-0.008,  0.008], dtype=float32)

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.

        Kingma and Ba, Adam: A Method for Stochastic Optimization, ICLR, 2015.
    """
    settings.check_settings(
        restart_every=restart_every, momentum=momentum, b2=b2, weight_decay=weight_decay
    )

    def rule(cap: Scalar | None) -> optax.GradientTransformationExtraArgs:
        return scale_by_adasps(
            c_scale, f_min=f_min, restart_every=restart_every, max_learning_rate=cap
        )

    init_rule, average = rule(max_learning_rate).init, heavy_ball(momentum)

    def init(params: Tree) -> AdaSPSAdamState:
        mean_square = jax.tree.map(lambda x: jnp.zeros_like(jnp.real(x)), params)
        return AdaSPSAdamState(
            counter(), mean_square, init_rule(params), average.init(params)
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, *, grad: Tree = None, **extra: Any
    ) -> tuple[Tree, AdaSPSAdamState]:
        arguments.require(params=params)
        dtype = scalar_dtype(params)
        count = increment(state.num_steps)
        # The weight that makes the running mean equal Adam's bias-corrected one.
        decay = scalar(b2, dtype)
        weight = (1 - decay) / (1 - decay ** count.astype(dtype))
        squares = jax.tree.map(squared, updates)
        mean_square = add_scale(scale(1 - weight, state.mean_square), weight, squares)
        direction = jax.tree.map(
            lambda g, v: g / (jnp.sqrt(v) + _EPSILON).astype(g.dtype), updates, mean_square
        )
        cap = max_learning_rate
        if cap is None:
            steps_in = state.rule.memory.phase.astype(dtype) + 0.5
            epoch_left = 1 - steps_in / scalar(restart_every, dtype)
            cap = _relative_cap(params, count.astype(dtype), epoch_left)
        # A square that overflows must skip the step, or its coordinate would never move.
        grad = scale(
            jnp.where(all_finite(mean_square), 1, jnp.nan),
            updates if grad is None else grad,
        )
        step, rule_state = rule(cap).update(direction, state.rule, grad=grad, **extra)
        step, velocity = average.update(step, state.velocity)

        weights = decayed_weights(params, mask)
        rate = optax.tree.get(rule_state, "learning_rate") * scalar(weight_decay, dtype)
        new = AdaSPSAdamState(count, mean_square, rule_state, velocity)
        return scale(-1, add_scale(step, rate, weights)), new

    return holding_other_leaves(
        skip_as_one(optax.GradientTransformationExtraArgs(init, update))
    )
