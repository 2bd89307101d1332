"""The safe step size, from s = x − w and y = ∇f_i(x) − ∇f_i(w); see `secants.py`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_polyak._base.scalars import Scalar, positive_or, scalar
from optax_polyak._base.trees import Tree, dot, joined, scale
from optax_polyak._methods.control.reach import distance_from
from optax_polyak._methods.control.state import Control
from optax_polyak._methods.secants import GROWTH, SecantSums
from optax_polyak._methods.snapshots import Refresh, Sample, Snapshot

# Of the step size, after one that was too long. It outweighs three steps of growth.
BACK_OFF = 0.25
# A batch that would divide the step size by this much is an outlier, not a trend.
_OUTLIER = 20
# The averages remember an epoch, within these steps: fewer are noisy, more are stale.
_WINDOW = (10, 100)
# Of a plausible first step. Growth makes up for a short one within six steps.
_FIRST_SHARE = 0.1


class Findings(NamedTuple):
    change: Tree  # y
    curvature: jax.Array  # ⟨s, y⟩
    variation: jax.Array  # ⟨y, Py⟩/unit
    unit: jax.Array
    grad_norm: jax.Array  # ‖∇f_i(w)‖


def observe(
    state: Control, sample: Sample, snapshot: Snapshot, band: float
) -> tuple[Control, Findings, jax.Array]:
    """The new state, one batch's terms for the averages, and whether those are finite."""
    x, dtype, unit = sample.batch.params, state.unit.dtype, positive_or(state.unit, 1)
    state = state.checked(distance_from(snapshot.point, dtype, x), x)
    at_snapshot = sample.chain.with_decay(sample.snapshot_grad, snapshot.point)
    change = sample.corrected(scale(-1, at_snapshot))
    square = dot(sample.snapshot_grad, sample.snapshot_grad, dtype, unit)
    parts = joined(x, snapshot.point, change)
    findings = Findings(
        change=change,
        curvature=dot([a - b for a, b, _ in parts], [y for _, _, y in parts], dtype),
        variation=state.factors(band).dot(change, change, dtype, unit),
        unit=unit,
        grad_norm=jnp.sqrt(square) * jnp.sqrt(unit),
    )
    return state, findings, jnp.isfinite(findings.curvature + findings.variation)


def _first_step(state: Control, grad: Tree, value: Scalar | None, band: float) -> jax.Array:
    """A share of Polyak's step, or of the step that moves by max(‖x‖, 1) if shorter."""
    dtype, unit = state.unit.dtype, positive_or(state.unit, 1)
    P, size = state.factors(band), jnp.maximum(state.reach.snapshot_norm, 1)
    step = size / jnp.sqrt(P.dot(grad, grad, dtype, unit, 2) / unit)
    if value is not None:
        polyak = jnp.abs(scalar(value, dtype)) / P.dot(grad, grad, dtype, unit)
        step = jnp.minimum(step, positive_or(polyak, jnp.inf))
    return positive_or(_FIRST_SHARE * step / unit, 0)


def at_snapshot(state: Control, event: Refresh, band: float) -> Control:
    """After a snapshot that is kept."""
    grad, unit = event.new_grad, event.grad_norm
    variation = state.variation * (positive_or(state.unit, 1) / positive_or(unit, 1))
    state = state._replace(
        variation=positive_or(variation, 0),
        unit=unit,
        scales=state.scales and state.scales.at_snapshot(grad, unit),
        reach=state.reach.at_snapshot(event.batch),
    )
    first = _first_step(state, grad, event.batch.value, band)
    return state._replace(safe_step=positive_or(state.safe_step, first))


def measure(
    state: Control, findings: Findings, epoch_length: jax.Array, safety: Any
) -> tuple[Control, jax.Array]:
    """η = safety · avg⟨s, y⟩/avg⟨y, Py⟩, and the step size for this batch."""
    weight, unit = 1 / jnp.clip(epoch_length, *_WINDOW), positive_or(state.unit, 1)
    latest = positive_or(findings.variation * (findings.unit / unit), 0)
    averages = SecantSums(state.curvature, state.variation)
    curvature, variation = averages.add(
        weight * findings.curvature, weight * latest, 1 - weight
    )
    # At an exact minimum nothing moves, so no measurement would ever limit the growth.
    grown = jnp.where(state.unit > 0, GROWTH, 1) * state.safe_step
    rate = SecantSums(curvature / unit, variation).step_size(safety * state.trust, grown)
    rate = positive_or(rate, state.safe_step)
    # An outlier gets a short step, and stays out of the averages, which it would distort
    # for epochs.
    is_outlier = rate < state.safe_step / _OUTLIER
    return state._replace(
        safe_step=jnp.where(is_outlier, BACK_OFF * state.safe_step, rate),
        curvature=jnp.where(is_outlier, state.curvature, curvature),
        variation=jnp.where(is_outlier, state.variation, variation),
    ), rate


def add_to_scales(state: Control, sample: Sample, findings: Findings) -> Control:
    scales = state.scales and state.scales.add(sample.snapshot_grad, findings.grad_norm)
    return state._replace(scales=scales)
