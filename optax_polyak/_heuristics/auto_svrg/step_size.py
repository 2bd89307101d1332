"""The step size of `auto_svrg`, from Δx = x − w and Δg = ∇f_i(x) − ∇f_i(w)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, scale, subtract
from optax_polyak._heuristics.auto_svrg.state import AutoSVRGState
from optax_polyak._methods.secants import GROWTH, SecantSums
from optax_polyak._methods.snapshots import Sample, Snapshot

# Of the measured step size. Noise stops shrinking at about 1, and the measure is rough.
_SAFETY = 0.4
# Of the step size, after one that was too long. It outweighs three steps of growth.
BACK_OFF = 0.25
# A batch that would divide the step size by this much is an outlier, not a trend.
_OUTLIER = 20
# The averages remember an epoch, within these steps: fewer are noisy, more are stale.
_WINDOW = (10, 100)
# Of a plausible first step. Growth makes up for a short one within six steps.
_FIRST_SHARE = 0.1


class Findings(NamedTuple):
    change: Tree  # Δg
    curvature: jax.Array
    variation: jax.Array
    unit: jax.Array
    grad_norm: jax.Array  # ‖∇f_i(w)‖


def observe(
    state: AutoSVRGState, sample: Sample, snapshot: Snapshot
) -> tuple[Findings, jax.Array]:
    """One batch's terms for the averages, and whether they are finite."""
    dtype, unit = state.learning_rate.dtype, state.unit
    at_snapshot = sample.chain.with_decay(sample.snapshot_grad, snapshot.point)
    change = sample.corrected(scale(-1, at_snapshot))
    square = dot(sample.snapshot_grad, sample.snapshot_grad, dtype, unit)
    findings = Findings(
        change=change,
        curvature=dot(subtract(sample.batch.params, snapshot.point), change, dtype),
        variation=dot(change, state.precondition(change), dtype, unit),
        unit=unit,
        grad_norm=jnp.sqrt(square) * jnp.sqrt(unit),
    )
    return findings, jnp.isfinite(findings.curvature + findings.variation)


def first_step_size(state: AutoSVRGState, at: Snapshot, value: Scalar | None) -> jax.Array:
    """A share of Polyak's step, or of the step that moves by max(‖x‖, 1) if shorter."""
    dtype, unit = state.learning_rate.dtype, state.unit
    direction = state.precondition(scale(1 / unit, at.full_grad))
    size = jnp.maximum(jnp.sqrt(dot(at.point, at.point, dtype)), 1)
    step = size / jnp.sqrt(dot(direction, direction, dtype))
    if value is not None:
        polyak = jnp.abs(scalar(value, dtype)) / dot(direction, at.full_grad, dtype)
        step = jnp.minimum(step, positive_or(polyak, jnp.inf))
    return positive_or(_FIRST_SHARE * step / unit, 0)


def measure(
    state: AutoSVRGState, findings: Findings, epoch_length: jax.Array
) -> tuple[AutoSVRGState, jax.Array]:
    """η = 0.4 · avg⟨Δx, Δg⟩/avg‖Δg‖², and the step size for this batch."""
    weight, unit = 1 / jnp.clip(epoch_length, *_WINDOW), state.unit
    latest = positive_or(findings.variation * (findings.unit / unit), 0)
    averages = SecantSums(state.curvature, state.variation)
    curvature, variation = averages.add(
        weight * findings.curvature, weight * latest, 1 - weight
    )
    # At an exact minimum nothing moves, so no measurement would ever limit the growth.
    grown = jnp.where(state.full_grad_norm > 0, GROWTH, 1) * state.learning_rate
    rate = SecantSums(curvature / unit, variation).step_size(_SAFETY * state.trust, grown)
    rate = positive_or(rate, state.learning_rate)
    # An outlier gets a short step, and stays out of the averages, which it would distort
    # for epochs.
    is_outlier = rate < state.learning_rate / _OUTLIER
    return state._replace(
        learning_rate=jnp.where(is_outlier, BACK_OFF * state.learning_rate, rate),
        curvature=jnp.where(is_outlier, state.curvature, curvature),
        variation=jnp.where(is_outlier, state.variation, variation),
    ), rate
