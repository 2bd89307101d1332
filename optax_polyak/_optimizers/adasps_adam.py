"""AdaSPS for networks: restarts, momentum and Adam's preconditioner."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.descent import descend, parts_of
from optax_polyak._base.devices import AxisName
from optax_polyak._base.scalars import Scalar, counter, increment, scalar
from optax_polyak._base.trees import Tree, add_scale, scalar_dtype, scale, squared
from optax_polyak._heuristics.decay import decayed_weights
from optax_polyak._optimizers.adasps import adasps

# This is the smallest ε that covers gradients whose squares underflow in float32. Adam's
# usual 1e-8 would tie the step to the loss's units.
_EPSILON = 1e-18


class RMSState(NamedTuple):
    num_steps: jax.Array
    mean_square: Tree  # with Adam's bias correction


def _scale_by_rms(b2: Scalar) -> optax.GradientTransformation:
    """Like `optax.scale_by_rms`, but a square that overflows gives NaN and is skipped.

    Optax's keeps the infinity, so that after one corrupt batch the entry never moves again.
    """

    def init(params: Tree) -> RMSState:
        return RMSState(counter(), optax.tree.zeros_like(optax.tree.real(params)))

    def update(grads: Tree, state: Any, params: Tree = None) -> tuple[Tree, RMSState]:
        count, decay = increment(state.num_steps), scalar(b2, scalar_dtype(grads))
        weight = (1 - decay) / (1 - decay ** count.astype(decay.dtype))
        squares = jax.tree.map(squared, grads)
        mean = add_scale(scale(1 - weight, state.mean_square), weight, squares)

        def divide(g: jax.Array, v: jax.Array) -> jax.Array:
            return g / (jnp.sqrt(v) + _EPSILON + 0 * v).astype(g.dtype)

        return jax.tree.map(divide, grads, mean), RMSState(count, mean)

    return optax.GradientTransformation(init, update)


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
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSPS along Adam's direction. It is our heuristic for networks, with no proof.

    It is `adasps` with its default rule, restarts, momentum and the direction
    :math:`g/\sqrt{v}`, where :math:`v` is Adam's running mean of :math:`g^2`. Weight decay
    adds :math:`\lambda x` to that direction, as in `optax.adamw`. The step size falls to 0
    in each epoch, so evaluate and save at the end of one. `auto_adamw` usually trains
    better.

    `update` needs `params` and ``value=``, the batch's loss.

    Args:
        restart_every: The number of steps in an epoch.
        c_scale: Divides the step size. The default is below 1 because momentum averages
            out the noise, so that a step may exceed its own batch's Polyak step.
        f_min: A lower bound of every batch's loss.
        momentum: The coefficient of heavy-ball momentum.
        b2: The decay rate of v.
        weight_decay: λ, decoupled as in `optax.adamw`. Leave it out of the loss.
        mask: The leaves to decay, as in `optax.adamw`.
        max_learning_rate: An upper bound on η.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.adasps_adam(restart_every=100), jnp.array([1.0, -1.0])
        >>> jnp.sign(opt.update(2 * x, opt.init(x), x, value=x @ x)[0])
        Array([-1.,  1.], dtype=float32)

    References:
        Jiang and Stich, Adaptive SGD with Polyak stepsize and Line-search: Robust
        Convergence and Variance Reduction, NeurIPS, 2023.

        Kingma and Ba, Adam: A Method for Stochastic Optimization, ICLR, 2015.
    """
    settings.check_settings(
        restart_every=restart_every, momentum=momentum, b2=b2, weight_decay=weight_decay
    )

    rms = _scale_by_rms(b2)

    def with_decay(grads: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
        d, state = rms.update(grads, state)
        return add_scale(d, weight_decay, decayed_weights(params, mask)), state

    opt = adasps(
        c_scale,
        f_min=f_min,
        restart_every=restart_every,
        max_learning_rate=max_learning_rate,
        momentum=momentum,
        direction=optax.GradientTransformation(rms.init, with_decay),
        axis_name=axis_name,
    )
    return descend(cast(Any, parts_of(opt)), direction_needs=("params",))
