"""`auto_svrg`, put together from its step size, scaling, acceleration and recovery."""

import functools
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
from optax_polyak._base.scalars import counter, increment, positive_or
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    fill_shapes,
    norm,
    scale,
    subtract,
    zero_unless,
)
from optax_polyak._heuristics.auto_svrg import momentum, recovery, step_size
from optax_polyak._heuristics.auto_svrg.extrapolation import extrapolate
from optax_polyak._heuristics.auto_svrg.state import AutoSVRGState
from optax_polyak._methods.proxy import VarianceReduction
from optax_polyak._methods.snapshots import (
    Outcome,
    Refresh,
    RefreshProb,
    Sample,
    Snapshot,
    Snapshots,
    SVRGState,
)

# Divides the step where the loss is concave, since steps there grow by themselves. At
# full length, or with momentum, they would cross the valley and end on the next plateau.
_CONCAVE_BRAKE = 2


def _as_chained(snapshot: Snapshot, sample: Sample) -> Snapshot:
    """With any weight decay that comes first in a chain, and without what that froze."""
    full_grad = sample.chain.with_decay(snapshot.full_grad, snapshot.point)
    return snapshot._replace(full_grad=sample.unfrozen(full_grad))


def _refresh(
    sample: Sample, state: AutoSVRGState, event: Refresh
) -> tuple[AutoSVRGState, jax.Array]:
    """Prepares an extrapolation if the loss fell since the last snapshot, else a return."""
    event = event._replace(
        old=_as_chained(event.old, sample), new=_as_chained(event.new, sample)
    )
    dtype, full_grad = state.learning_rate.dtype, event.new.full_grad
    move, change = zero_unless(~event.is_first, subtract(event.new, event.old))

    grad_norm = norm(full_grad, dtype)
    jump, secants, scales = optax.tree.zeros_like(move), state.secants, state.scales
    if secants is not None:
        jump, secants = extrapolate(secants, move, change, full_grad, dtype)
    if scales is not None:
        scales = scales.at_snapshot(full_grad, grad_norm)
    variation = state.variation * (state.unit / positive_or(grad_norm, 1))
    ahead = recovery.accept_snapshot(state)._replace(
        variation=positive_or(variation, 0),
        full_grad_norm=grad_norm,
        scales=scales,
        secants=secants,
        velocity=jump,
    )
    first = step_size.first_step_size(ahead, event.new, event.batch.value)
    ahead = ahead._replace(learning_rate=positive_or(state.learning_rate, first))

    rose, back = recovery.reject_if_worse(state, move, event.old, event.new)
    state = optax.tree.where(rose, back, ahead)
    return state._replace(jump_pending=jnp.array(True)), ~rose


def _step(
    outer: SVRGState, sample: Sample, findings: step_size.Findings, outcome: Outcome
) -> tuple[Tree, AutoSVRGState]:
    old, snapshot = outer.inner_state, _as_chained(outer.snapshot, sample)
    dtype, jumping = old.learning_rate.dtype, old.jump_pending
    num_epochs = jnp.maximum(outer.num_refreshes, 1)
    epoch_length = outer.num_steps.astype(dtype) / num_epochs.astype(dtype)
    state, rate = step_size.measure(old, findings, epoch_length)
    if state.scales is not None:
        scales = state.scales.add(sample.snapshot_grad, findings.grad_norm)
        state = state._replace(scales=scales)

    # A new snapshot is x itself, so its full gradient serves as it is.
    change = zero_unless(~jumping, findings.change)
    grad = add_scale(change, 1, snapshot.full_grad)
    rate = jnp.where(jumping & (state.num_vetoes > 0), 0, rate)
    concave = findings.curvature < 0
    rate = jnp.where(concave, rate / _CONCAVE_BRAKE, rate)
    decay = jnp.zeros([], dtype)
    if state.secants is not None:
        decay = momentum.momentum_for(epoch_length)
    updates, velocity = momentum.accelerate(
        scale(-rate, state.precondition(grad)), state.velocity, decay, jumping, concave
    )

    state = state._replace(
        num_strikes=counter(), velocity=velocity, jump_pending=jnp.array(False)
    )
    skipped = old._replace(num_skipped=increment(old.num_skipped))
    state = optax.tree.where(outcome.usable, cast_like(state, old), skipped)
    updates = zero_unless(outcome.usable, updates)
    back = subtract(snapshot.point, sample.batch.params)
    return recovery.undo_overflow(state, updates, back, findings.grad_norm, outcome)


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
            minimum of a quadratic fitted to the last snapshots. With a projection, turn
            both options off, or the run converges to a wrong point.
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
        findings, is_finite = step_size.observe(state.inner_state, sample, state.snapshot)
        refresh = functools.partial(_refresh, sample)
        state, outcome = snapshots.advance(state, sample, is_finite, refresh)
        step, inner_state = _step(state, sample, findings, outcome)
        step = trained.as_updates(cast_like(step, batch.updates))
        return step, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
