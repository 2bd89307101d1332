"""`auto_svrg`: variance reduction that measures its own step size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._auto_svrg.extrapolation import Secants, extrapolate
from optax_polyak._auto_svrg.scaling import Scales
from optax_polyak._base.scalars import counter, positive_or, scalar
from optax_polyak._base.skipping import commit
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    dot,
    norm,
    scalar_dtype,
    scale,
    subtract,
    widen,
    zero_unless,
)
from optax_polyak._variance_reduction.coin import RefreshProb
from optax_polyak._variance_reduction.method import (
    Method,
    Outcome,
    Refresh,
    Sample,
    Snapshot,
)
from optax_polyak._variance_reduction.wrapper import variance_reduced

_SAFETY = 0.4  # the share of the measured step size that is taken
_GROWTH = 1.5  # of the step size, at most, in one step
_RETREAT = 0.25  # of the step size, after a step that was too long
_WILD = 20  # a batch that would divide the step size by this much is an outlier
_MAX_MOMENTUM = 0.9
_WINDOW = (10, 100)  # the bounds, in steps, of the averages' memory of one epoch
_MAX_STRIKES = 10  # non-finite steps in a row that mean overflow, not a bad batch
_MAX_VETOES = 4  # in a row; more would mean that the loss itself has changed


class AutoSVRGState(NamedTuple):
    learning_rate: jax.Array
    num_skipped: jax.Array
    num_strikes: jax.Array
    num_vetoes: jax.Array
    curvature: jax.Array  # avg |⟨Δx, Δg⟩|
    variation: jax.Array  # avg ‖Δg‖²/unit
    full_grad_norm: jax.Array
    trust: jax.Array  # a factor of the step size; halved by a retreat, at most 1
    scales: Scales | None
    secants: Secants | None
    velocity: Tree  # the momentum, or the jump if `jump_pending`
    jump_pending: jax.Array


class Findings(NamedTuple):
    change: Tree  # Δg
    curvature: jax.Array
    variation: jax.Array
    unit: jax.Array
    grad_norm: jax.Array  # ‖∇f_i(w)‖


def _unit(state: AutoSVRGState) -> jax.Array:
    """What squares of gradients are divided by, to stay within float32's range."""
    return positive_or(state.full_grad_norm, 1)


def _precondition(state: AutoSVRGState, tree: Tree) -> Tree:
    return widen(tree) if state.scales is None else state.scales.apply(tree)


def _retreat(state: AutoSVRGState) -> AutoSVRGState:
    """Shortens the step, and fades the averages of the excursion."""
    return state._replace(
        learning_rate=_RETREAT * state.learning_rate,
        curvature=state.curvature / 10,
        variation=state.variation / 10,
        trust=jnp.maximum(state.trust / 2, 1e-6),
    )


def _observe(state: AutoSVRGState, sample: Sample, snapshot: Snapshot) -> Any:
    dtype, unit = state.learning_rate.dtype, _unit(state)
    change = subtract(sample.grad, sample.snapshot_grad)
    square = dot(sample.snapshot_grad, sample.snapshot_grad, dtype, unit)
    findings = Findings(
        change=change,
        curvature=dot(subtract(sample.params, snapshot.point), change, dtype),
        variation=dot(change, _precondition(state, change), dtype, unit),
        unit=unit,
        grad_norm=jnp.sqrt(square) * jnp.sqrt(unit),
    )
    return findings, jnp.isfinite(findings.curvature + findings.variation)


def _first_step_size(state: AutoSVRGState, event: Refresh) -> jax.Array:
    """A tenth of Polyak's step, moving at most a tenth of max(‖x‖, 1)."""
    dtype, unit = state.learning_rate.dtype, _unit(state)
    direction = _precondition(state, scale(1 / unit, event.new.full_grad))
    size = jnp.maximum(jnp.sqrt(dot(event.new.point, event.new.point, dtype)), 1)
    step = size / jnp.sqrt(dot(direction, direction, dtype))
    if event.value is not None:
        slope = dot(direction, event.new.full_grad, dtype)
        polyak = jnp.abs(scalar(event.value, dtype)) / slope
        step = jnp.minimum(step, positive_or(polyak, jnp.inf))
    return positive_or(0.1 * step / unit, 0)


def _refresh(state: AutoSVRGState, event: Refresh) -> tuple[AutoSVRGState, jax.Array]:
    """Prepares a jump: ahead if the loss fell since the last snapshot, else back."""
    dtype, full_grad = state.learning_rate.dtype, event.new.full_grad
    move, change = zero_unless(~event.is_first, subtract(event.new, event.old))

    grad_norm = norm(full_grad, dtype)
    jump, secants, scales = optax.tree.zeros_like(move), state.secants, state.scales
    if secants is not None:
        jump, secants = extrapolate(secants, move, change, full_grad, dtype)
    if scales is not None:
        scales = scales.at_snapshot(full_grad, grad_norm)
    ahead = state._replace(
        num_vetoes=counter(),
        variation=state.variation * (_unit(state) / positive_or(grad_norm, 1)),
        full_grad_norm=grad_norm,
        trust=state.trust**0.7,
        scales=scales,
        secants=secants,
        velocity=jump,
    )
    ahead = ahead._replace(
        variation=positive_or(ahead.variation, 0),
        learning_rate=positive_or(state.learning_rate, _first_step_size(ahead, event)),
    )

    # By the trapezoid rule, the mean of these slopes is the change of the full loss.
    old_slope, new_slope = (dot(move, s.full_grad, dtype) for s in (event.old, event.new))
    veto = ~(old_slope + new_slope <= 0) & (state.num_vetoes < _MAX_VETOES)
    keep = positive_or(jnp.minimum(old_slope, 0) / (old_slope - new_slope), 0)
    back = _retreat(state)._replace(
        num_vetoes=state.num_vetoes + 1, velocity=scale(keep - 1, move)
    )
    state = optax.tree.where(veto, back, ahead)
    return state._replace(jump_pending=jnp.array(True)), ~veto


def _measure(
    state: AutoSVRGState, findings: Findings, epoch_length: jax.Array
) -> tuple[AutoSVRGState, jax.Array]:
    """η = 0.4 · avg⟨Δx, Δg⟩/avg‖Δg‖², and the step size for this batch."""
    weight, unit = 1 / jnp.clip(epoch_length, *_WINDOW), _unit(state)
    latest = positive_or(findings.variation * (findings.unit / unit), 0)
    curvature = state.curvature + weight * (abs(findings.curvature) - state.curvature)
    variation = state.variation + weight * (latest - state.variation)
    allowed = _SAFETY * state.trust * (curvature / unit) / variation
    # At an exact minimum nothing moves, so nothing would ever check the growth.
    grown = jnp.where(state.full_grad_norm > 0, _GROWTH, 1) * state.learning_rate
    rate = positive_or(
        jnp.minimum(positive_or(allowed, jnp.inf), grown), state.learning_rate
    )
    # A wild batch gets its own short step. In the averages it would linger for epochs.
    is_wild = rate < state.learning_rate / _WILD
    return state._replace(
        learning_rate=jnp.where(is_wild, _RETREAT * state.learning_rate, rate),
        curvature=jnp.where(is_wild, state.curvature, curvature),
        variation=jnp.where(is_wild, state.variation, variation),
    ), rate


def _step(old: AutoSVRGState, sample: Sample, findings: Findings, outcome: Outcome) -> Any:
    dtype, jumping = old.learning_rate.dtype, old.jump_pending
    num_epochs = jnp.maximum(outcome.num_refreshes, 1)
    epoch_length = outcome.num_steps.astype(dtype) / num_epochs.astype(dtype)
    state, rate = _measure(old, findings, epoch_length)
    if state.scales is not None:
        scales = state.scales.add(sample.snapshot_grad, findings.grad_norm)
        state = state._replace(scales=scales)

    # A new snapshot is x itself, so its full gradient serves as it is.
    change = zero_unless(~jumping, findings.change)
    grad = add_scale(change, 1, outcome.snapshot.full_grad)
    rate = jnp.where(jumping & (state.num_vetoes > 0), 0, rate)
    # Nesterov's momentum, with a memory of at most half an epoch.
    momentum = jnp.zeros([], dtype)
    if state.secants is not None:
        momentum = jnp.clip(1 - 2 / epoch_length, 0, _MAX_MOMENTUM)
    # Where the loss is concave, steps grow by themselves. At full length, or with
    # momentum, they would cross the valley and end on the next plateau.
    concave = findings.curvature < 0
    rate = jnp.where(concave, rate / 2, rate)
    descent = scale(-rate, _precondition(state, grad))
    kept = jnp.where(jumping | concave, 0, momentum)
    velocity = add_scale(scale(1 - momentum, descent), kept, state.velocity)
    carried = jnp.where(jumping, 1, momentum * kept)
    updates = add_scale(scale(1 - momentum**2, descent), carried, state.velocity)

    state = state._replace(
        num_strikes=counter(), velocity=velocity, jump_pending=jnp.array(False)
    )
    state = commit(outcome.usable, cast_like(state, old), old)
    updates = zero_unless(outcome.usable, updates)
    return _undo_overflow(state, updates, sample, findings, outcome)


def _undo_overflow(
    state: AutoSVRGState,
    updates: Tree,
    sample: Sample,
    findings: Findings,
    outcome: Outcome,
) -> tuple[Tree, AutoSVRGState]:
    """Returns to the snapshot if x keeps giving non-finite results and w does not."""
    strike = ~outcome.usable & jnp.isfinite(findings.grad_norm) & (state.learning_rate > 0)
    weight = jnp.where(outcome.refresh_failed, _MAX_STRIKES // 2, 1)
    state = state._replace(num_strikes=state.num_strikes + jnp.where(strike, weight, 0))
    out = state.num_strikes >= _MAX_STRIKES
    reset = _retreat(state)._replace(
        num_strikes=counter(), velocity=optax.tree.zeros_like(state.velocity)
    )
    home = subtract(outcome.snapshot.point, sample.params)
    return optax.tree.where(out, (home, reset), (updates, state))


def auto_svrg(
    refresh_prob: RefreshProb,
    *,
    key: jax.Array | None = None,
    precondition: bool = True,
    accelerate: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """SVRG with no step size, μ or lower bound to set. Our heuristic, with no proof.

    SVRG already computes Δg = ∇f_i(x) − ∇f_i(w). With Δx = x − w,

        η = 0.4 · avg⟨Δx, Δg⟩ / avg‖Δg‖²

    estimates the step that the batch noise allows, at no extra evaluation. A snapshot at
    which the loss rose is refused, and the iterate goes back. `update` is called as for
    `loopless_svrg`; `value=` is optional and informs the first step.

    Args:
        refresh_prob: As in `loopless_svrg`, and so is `key`.
        precondition: Rescale coordinates whose gradients are far from the typical size.
        accelerate: Use momentum, and at each snapshot jump to the minimum of a quadratic
            fitted to the last snapshots. With a projection, turn both options off: they
            would settle on a wrong point.

    Example:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2) - 100.0
        >>> opt = polyak.auto_svrg(refresh_prob=1 / 20)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5
    """

    def init(params: Tree) -> AutoSVRGState:
        dtype = scalar_dtype(params)
        return AutoSVRGState(
            learning_rate=jnp.zeros([], dtype),
            num_skipped=counter(),
            num_strikes=counter(),
            num_vetoes=counter(),
            curvature=jnp.zeros([], dtype),
            variation=jnp.zeros([], dtype),
            full_grad_norm=jnp.zeros([], dtype),
            trust=jnp.ones([], dtype),
            scales=Scales.empty(params, dtype) if precondition else None,
            secants=Secants.empty(params) if accelerate else None,
            velocity=optax.tree.zeros_like(widen(params)),
            jump_pending=jnp.array(False),
        )

    return variance_reduced(Method(init, _observe, _step, _refresh), refresh_prob, key)
