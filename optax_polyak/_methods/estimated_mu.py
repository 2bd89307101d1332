"""What `mu=None` adds to the paper: μ and a cap from `curvature.py`, and restarts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base.states import find_states
from optax_polyak._base.trees import Tree, subtract
from optax_polyak._methods.adasls import LinesearchState
from optax_polyak._methods.adasps import Accumulator
from optax_polyak._methods.curvature import Secant
from optax_polyak._methods.variance_reduction import (
    Method,
    Outcome,
    Refresh,
    Sample,
    Snapshot,
    gradient_estimate,
    observe_estimate,
    unless_unusable,
)

# Of L. The cap keeps the steps safe, and a larger μ would only shorten a line search.
_MU_SHARE = 0.01


def _searches(state: optax.OptState) -> bool:
    return bool(find_states(state, LinesearchState))


def _restarted(state: optax.OptState) -> optax.OptState:
    """Early noise fills the sum S, and without restarts the step size never recovers."""

    def restart(part: Any) -> Any:
        return part.restarted() if isinstance(part, Accumulator) else part

    return jax.tree.map(restart, state, is_leaf=lambda part: isinstance(part, Accumulator))


def _observe(state: Any, sample: Sample, snapshot: Snapshot) -> Any:
    estimate, is_finite = observe_estimate(state, sample, snapshot)
    s = subtract(sample.params, snapshot.point)
    y = subtract(sample.loss_grad, sample.snapshot_grad)
    secant = Secant.of(s, y, state.curvature.L)
    # This also makes a refresh wait for the secant, so that XLA need not copy the snapshot.
    return (estimate, secant), is_finite & ~jnp.isnan(secant.ss + secant.sy + secant.yy)


def _refresh(state: Any, event: Refresh) -> tuple[Any, jax.Array]:
    curvature = state.curvature
    if not _searches(state):
        s, y = subtract(event.new, event.old)
        curvature = curvature.at_snapshot(Secant.of(s, y, curvature.L), event.value)
    # As in `_observe`, the test orders the secant before the snapshot is overwritten.
    is_kept = ~jnp.isnan(curvature.L + curvature.weight)
    return _restarted(state._replace(curvature=curvature)), is_kept


def with_estimated_mu(
    init: Callable[[Tree], Any], proxy_step: Callable[..., Any]
) -> Method:
    """Its state is a `ProxyState`. proxy_step(state, f_i, ∇F, μ, cap) takes the step."""

    def step(old: Any, sample: Sample, findings: Any, outcome: Outcome) -> Any:
        (estimate, secant), curvature = findings, old.curvature
        grad_F = gradient_estimate(estimate, outcome)
        epoch_length = outcome.epoch_length(curvature.L.dtype)
        if not _searches(old):
            is_kink = secant.suggests_kink(sample, subtract(grad_F, sample.grad))
            curvature = curvature.with_batch(secant, epoch_length, is_kink)
        curvature = curvature.probed(sample, epoch_length).with_penalty(sample)
        mu = _MU_SHARE * curvature.L
        updates, state = proxy_step(old.inner_state, sample, grad_F, mu, curvature.cap)
        if _searches(old):
            curvature = curvature.after_search(grad_F, updates, epoch_length)
        new = old._replace(curvature=curvature, inner_state=state)
        return unless_unusable(outcome, updates, new, old)

    return Method(init, _observe, step, _refresh)
