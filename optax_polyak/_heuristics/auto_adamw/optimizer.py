"""`auto_adamw`: its arguments and their checks."""

from typing import Any

import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, devices, settings
from optax_polyak._base.devices import AxisName
from optax_polyak._base.leaves import holding_other_leaves
from optax_polyak._base.scalars import Scalar, scalar
from optax_polyak._base.sharding import on_automatic_axes
from optax_polyak._base.trees import Tree
from optax_polyak._heuristics.auto_adamw.step import (
    AutoAdamWState,
    Bound,
    Settings,
    init,
    step,
)
from optax_polyak._heuristics.auto_adamw.step_size import default_momentum
from optax_polyak._heuristics.auto_adamw.units import Units
from optax_polyak._heuristics.decay import decayed_weights


def auto_adamw(
    total_steps: Scalar | None = None,
    *,
    weight_decay: Scalar = 0.0,
    mask: Any = None,
    f_min: Scalar | None = None,
    step_scale: optax.ScalarOrSchedule = 1.0,
    momentum: Scalar | None = None,
    pretrained: bool | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""An optimizer for networks with no learning rate. It is our heuristic, with no proof.

    It replaces gradient clipping, `optax.adamw` and a schedule. The direction :math:`d` is
    that of Adam with Nesterov momentum, orthogonalized for matrices as in Muon. Each leaf
    has a unit :math:`u`, which follows from the size of its entries. With :math:`\lambda`
    the weight decay, the step is

    .. math::

        x \leftarrow x - \eta_t \, u \, (d + \lambda x), \qquad \eta_t = c_t s_t p_t.

    Here :math:`c_t` is `step_scale`. The schedule :math:`p_t` holds at about
    :math:`\min(2/\sqrt{T}, 0.1)`, and falls to 0 over the second half of the run. The
    factor :math:`s_t \le 1` starts at 0.01. In the first steps it rises if the new gradient
    still points along the last direction, and falls otherwise. It also falls when training
    turns unstable. In a pretrained model it stays small, and the leaves that are new take
    steps as if it rose to 1.

    `update` needs `params`. It reads ``value=`` only if there is an `f_min`.

    Args:
        total_steps: T, the number of updates in the run. With `optax.MultiSteps`, count
            those that move the parameters. Past T the step size stays near 0. With None it
            falls as 1/√t, and the run may stop anywhere.
        weight_decay: λ, decoupled and on the scale of `optax.adamw`'s. If the model
            overfits or is unstable, try 5/√T on its matrices.
        mask: The leaves to decay, as in `optax.adamw`.
        f_min: A lower bound of the loss. The step size is then at most a third of Polyak's,
            except while the loss is below the bound.
        step_scale: A factor of the step size, or a schedule of one, such as a cooldown.
        momentum: Adam's β₁. None is 1 − 2/√T, at most 0.95. Games such as GANs need 0.5.
        pretrained: Whether the run fine-tunes trained weights, which then take short steps.
            None guesses from the matrices. A new head or adapter takes full steps.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`. `optax.tree.get` reads `learning_rate`,
        which is η, `num_backoffs` and `num_skipped` from its state.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import optax_polyak as polyak
        >>> opt, x = polyak.auto_adamw(total_steps=200), jnp.zeros(2)
        >>> loss = lambda x: jnp.sum((x - jnp.array([1.0, -2.0])) ** 2)
        >>> state, update = opt.init(x), jax.jit(opt.update)
        >>> for _ in range(200):
        ...     updates, state = update(jax.grad(loss)(x), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> x.round(2)
        Array([ 1., -2.], dtype=float32)

    References:
        Dozat, Incorporating Nesterov Momentum into Adam, ICLR workshop, 2016.

        Jordan et al., Muon: An optimizer for hidden layers in neural networks, 2024.

        Baydin et al., Online Learning Rate Adaptation with Hypergradient Descent, ICLR,
        2018.

        Wu et al., Understanding Short-Horizon Bias in Stochastic Meta-Optimization, ICLR,
        2018.
    """
    if callable(total_steps):
        raise TypeError(
            "`total_steps` must be the number of steps in the run, not a schedule: pass "
            "a schedule that starts near 1 as `step_scale`."
        )
    schedule = step_scale if callable(step_scale) else lambda _: step_scale
    settings.check_optional(total_steps=total_steps, f_min=f_min, momentum=momentum)
    first_scale = jnp.asarray(step_scale(0)) if callable(step_scale) else step_scale
    settings.check_settings(weight_decay=weight_decay, step_scale=first_scale)
    if not isinstance(pretrained, bool | None):
        raise TypeError(f"`pretrained` must be True, False or None, not {pretrained!r}.")
    default_bound = f_min

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Scalar | None = None,
        grad: Tree = None,
        f_min: Scalar | None = None,
        **extra: Any,
    ) -> tuple[Tree, AutoAdamWState]:
        f_min = default_bound if f_min is None else f_min
        needs = ["params"] if f_min is None else ["params", "value"]
        arguments.require(needs, params, extra | {"value": value})
        arguments.require_current(state, AutoAdamWState)
        arguments.require_current(state.units, Units)
        dtype, bound = state.learning_rate.dtype, None
        if f_min is not None:
            value = scalar(arguments.real_scalar(value, "`value`"), dtype)
            gap = value - scalar(f_min, dtype)
            devices.check_axes(lambda: value, updates, params, axis_name)
            gap, grad = devices.mean((gap, grad), axis_name)
            bound = Bound(gap, updates if grad is None else grad)
        total = scalar(jnp.inf if total_steps is None else total_steps, dtype)
        now = Settings(
            total,
            default_momentum(total) if momentum is None else scalar(momentum, dtype),
            scalar(schedule(state.num_steps), dtype),
            scalar(weight_decay, dtype),
        )
        decayed = decayed_weights(params, mask)
        return on_automatic_axes(step, like=(updates, state))(
            updates, state, params, decayed, now, bound, pretrained=pretrained
        )

    return holding_other_leaves(optax.GradientTransformationExtraArgs(init, update))
