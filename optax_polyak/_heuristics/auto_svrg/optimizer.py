"""`auto_svrg`, put together from its step size, scaling, acceleration and recovery."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import arguments, devices
from optax_polyak._base.batch import Batch
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key
from optax_polyak._base.leaves import Trained, stand_ins
from optax_polyak._base.scalars import increment
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    fill_shapes,
    scale,
    subtract,
    zero_unless,
)
from optax_polyak._heuristics.auto_svrg import momentum
from optax_polyak._heuristics.auto_svrg.extrapolation import extrapolate
from optax_polyak._heuristics.auto_svrg.state import AutoSVRGState
from optax_polyak._methods.control import recovery, step_size
from optax_polyak._methods.proxy import VarianceReduction
from optax_polyak._methods.snapshots import (
    Outcome,
    Refresh,
    RefreshProb,
    Sample,
    Snapshots,
    SVRGState,
)

# Of the measured step size. Noise stops shrinking at about 1, and momentum adds to it.
_SAFETY = 0.4
# The ratio to the typical peak within which a coordinate is not rescaled. The extrapolation
# makes up for the rest, and a narrower band slows it on sparse features.
_BAND = 10
# Divides the step where the loss is concave, since steps there grow by themselves. At
# full length, or with momentum, they would cross the valley and end on the next plateau.
_CONCAVE_BRAKE = 2


def _refresh(state: AutoSVRGState, event: Refresh) -> tuple[AutoSVRGState, jax.Array]:
    """Prepares an extrapolation if the loss fell since the last snapshot, else a return."""
    control, (is_kept, back) = recovery.judge(state.control, event, _BAND)
    move, full_grad = event.move, event.new_grad
    jump, secants = optax.tree.zeros_like(move), state.secants
    if secants is not None:
        change = zero_unless(~event.is_first, subtract(full_grad, event.old_grad))
        jump, secants = extrapolate(secants, move, change, full_grad, event.batch.dtype)
        # Like the scales, it would lead a projected run to a wrong point.
        jump = zero_unless(~control.reach.was_altered, jump)
    secants, jump = optax.tree.where(is_kept, (secants, jump), (state.secants, back))
    state = state._replace(control=control, secants=secants, velocity=jump)
    return state._replace(jump_pending=is_kept | (control.num_vetoes > 0)), is_kept


def _step(
    outer: SVRGState, sample: Sample, findings: step_size.Findings, outcome: Outcome
) -> tuple[Tree, AutoSVRGState]:
    old, snapshot = outer.inner_state, outer.snapshot
    dtype, jumping = old.learning_rate.dtype, old.jump_pending
    num_epochs = jnp.maximum(outer.num_refreshes, 1)
    epoch_length = outer.num_steps.astype(dtype) / num_epochs.astype(dtype)
    control, rate = step_size.measure(old.control, findings, epoch_length, _SAFETY)
    control = step_size.add_to_scales(control, sample, findings)

    # A new snapshot is x itself, so its full gradient serves as it is.
    change = zero_unless(~jumping, findings.change)
    grad = add_scale(change, 1, sample.unfrozen(sample.whole_grad(snapshot)))
    rate = jnp.where(jumping & (control.num_vetoes > 0), 0, rate)
    concave = findings.curvature < 0
    rate = jnp.where(concave, rate / _CONCAVE_BRAKE, rate)
    decay = jnp.zeros([], dtype)
    if old.secants is not None:
        decay = momentum.momentum_for(epoch_length)
    descent = scale(-rate, control.factors(_BAND).times(grad))
    updates, velocity = momentum.accelerate(descent, old.velocity, decay, jumping, concave)

    new = old._replace(control=control, velocity=velocity, jump_pending=jnp.array(False))
    skipped = old._replace(num_skipped=increment(old.num_skipped))
    new = optax.tree.where(outcome.usable, cast_like(new, old), skipped)
    control, returns = recovery.after_overflow(new.control, findings, outcome)
    x = sample.batch.params
    updates = zero_unless(outcome.usable, updates)
    updates = optax.tree.where(returns, subtract(snapshot.point, x), updates)
    updates = cast_like(updates, sample.batch.updates)
    return updates, new._replace(
        learning_rate=jnp.copy(control.safe_step),
        control=control._replace(reach=control.reach.after(x, updates, snapshot.point)),
        velocity=zero_unless(~returns, new.velocity),
    )


@injects_raw_key
def auto_svrg(
    refresh_prob: RefreshProb,
    *,
    key: chex.PRNGKey | None = None,
    precondition: bool = True,
    accelerate: bool = True,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    r"""SVRG that estimates its own step size. It is our heuristic, with no proof.

    Use it for a loss that is a mean over a fixed data set. It needs no lower bound. With
    :math:`w` the snapshot, SVRG already computes
    :math:`\Delta g = \nabla f_t(x) - \nabla f_t(w)`. With :math:`\Delta x = x - w` and
    running averages over about an epoch, the step size is

    .. math::

        \eta = 0.4 \, \frac{\text{avg}\, \langle \Delta x, \Delta g \rangle}{\text{avg}\,
        \|\Delta g\|^2}.

    That takes no further evaluation. If the loss has risen since the last snapshot, the new
    snapshot is rejected and the parameters move back towards the old one.

    `update` needs `params`, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data. It uses
    ``value=``, if given, to choose the first step size.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        precondition: Whether to rescale coordinates whose gradients are far from the
            typical size.
        accelerate: Whether to use momentum, and to extrapolate at each snapshot to the
            minimum of a quadratic fitted to the last snapshots. The rescaling and the
            extrapolation stop by themselves once a projection alters a step.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2) - 100.0
        >>> opt = polyak.auto_svrg(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Johnson and Zhang, Accelerating Stochastic Gradient Descent using Predictive
        Variance Reduction, NeurIPS, 2013.

        Kovalev et al., Don't Jump Through Hoops and Remove Those Loops: SVRG and Katyusha
        are Better Without the Outer Loop, ALT, 2020.
    """
    snapshots = Snapshots(refresh_prob, key)

    def init(params: Tree) -> SVRGState:
        arguments.check_unmasked(params)
        params = fill_shapes(stand_ins(params))
        own = AutoSVRGState.empty(params, precondition, accelerate)
        return devices.vary(snapshots.init(params, own), devices.varying(params))

    def update(updates: Tree, state: Any, params: Tree = None, **keywords: Any) -> Any:
        arguments.require_current(state, SVRGState)
        trained = Trained.of(init, updates, state, params)
        batch = Batch.of(trained, keywords, VarianceReduction.needs, axis_name)
        sample = Sample.of(batch, state)
        own = state.inner_state
        control, findings, is_finite = step_size.observe(
            own.control, sample, state.snapshot, _BAND
        )
        state = state._replace(inner_state=own._replace(control=control))
        state, outcome = snapshots.advance(state, sample, is_finite, _refresh)
        step, own = _step(state, sample, findings, outcome)
        return trained.as_updates(step), state._replace(inner_state=own)

    return optax.GradientTransformationExtraArgs(init, update)
