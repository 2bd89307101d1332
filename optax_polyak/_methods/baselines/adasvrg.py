"""AdaSVRG: AdaGrad-Norm on the variance-reduced gradient."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.branching import run_if
from optax_polyak._base.keys import key_at
from optax_polyak._base.scalars import Scalar, Sum, counter, positive_or, scalar
from optax_polyak._base.trees import (
    Tree,
    add_scale,
    cast_like,
    norm,
    scalar_dtype,
    subtract,
    widen,
)
from optax_polyak._methods.baselines.adagrad_norm import (
    AdaGradNormState,
    adagrad_step,
    empty_adagrad,
)
from optax_polyak._methods.variance_reduction import (
    Method,
    Outcome,
    Refresh,
    RefreshProb,
    Sample,
    Snapshot,
    gradient_estimate,
    observe_estimate,
    variance_reduced,
)

_PROBE_LENGTH = 1e-2  # of the move to w₋₁, relative to max(‖w₀‖, 1)


class AdaSVRGState(NamedTuple):
    adagrad: AdaGradNormState  # its sum is divided by `grad_norm`, to stay in range
    grad_norm: jax.Array  # ‖∇f(w)‖ at the snapshot that the sum started from
    next_grad_norm: jax.Array  # the same at a snapshot taken in this step, or 0
    curvature: jax.Array  # max L_k
    next_curvature: jax.Array


def _probe(event: Refresh, dtype: Any) -> Snapshot:
    """w₋₁: a small random move from the first snapshot."""
    point = event.new.point
    move = optax.tree.random_like(key_at(event.key, counter(), "probe"), widen(point))
    length = _PROBE_LENGTH * jnp.maximum(norm(point, dtype), 1)
    point = cast_like(add_scale(point, length / norm(move, dtype), move), point)
    return Snapshot(point, event.full_grad_fn(point))


def adasvrg(
    refresh_prob: RefreshProb,
    *,
    learning_rate: Scalar | None = None,
    key: chex.PRNGKey | None = None,
) -> optax.GradientTransformationExtraArgs:
    r"""AdaSVRG: SVRG with the step size of AdaGrad-Norm, restarted at each snapshot.

    With :math:`v_t` the variance-reduced gradient of `svrg`, :math:`w_k` the latest
    snapshot, and the sum over the steps since then,

    .. math::

        x_{t+1} = x_t - \frac{\eta_k v_t}{\sqrt{\sum_s \|v_s\|^2}}, \qquad \eta_k =
        \frac{\|\nabla f(w_k)\|}{\sqrt{2} \max_{j \le k} L_j}.

    :math:`L_j` is the change of the full gradient between two snapshots, divided by their
    distance. :math:`L_0` costs one more full gradient, at a random point near the start.
    The published method uses `periodic_refresh`. It is a baseline for `adasvrps`.

    `update` needs `params`, ``value_fn=`` with the keywords that it names, and
    ``full_grad_fn=``, which maps parameters to the gradient on all the data.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        learning_rate: A fixed value for η_k, in place of the estimate.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to
        `optax.apply_updates`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> opt = polyak.adasvrg(polyak.periodic_refresh(20))
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0), opt, batch_size=1)
        >>> round(float(result.params), 2)
        9.5

    References:
        Dubois-Taine et al., SVRG Meets AdaGrad: Painless Variance Reduction, Machine
        Learning, 2022.
    """
    settings.check_optional(learning_rate=learning_rate)

    def init(params: Tree) -> AdaSVRGState:
        zeros = (jnp.zeros([], scalar_dtype(params)) for _ in range(4))
        return AdaSVRGState(empty_adagrad(params), *zeros)

    def refresh(state: AdaSVRGState, event: Refresh) -> tuple[AdaSVRGState, bool]:
        dtype = state.curvature.dtype
        grad_norm = positive_or(norm(event.new.full_grad, dtype), state.grad_norm)
        state = state._replace(next_grad_norm=grad_norm)
        if learning_rate is not None:
            return state, True
        old = run_if(event.is_first, lambda _: _probe(event, dtype), event.old)
        distance, change = (norm(x, dtype) for x in subtract(event.new, old))
        curvature = jnp.maximum(state.curvature, positive_or(change / distance, 0))
        return state._replace(next_curvature=curvature), True

    def restart(state: AdaSVRGState, when: jax.Array) -> AdaSVRGState:
        restarted = AdaSVRGState(
            state.adagrad._replace(squares=Sum.zero(state.curvature.dtype)),
            grad_norm=state.next_grad_norm,
            next_grad_norm=jnp.zeros_like(state.grad_norm),
            curvature=state.next_curvature,
            next_curvature=state.next_curvature,
        )
        return optax.tree.where(when & (state.next_grad_norm > 0), restarted, state)

    def step(state: AdaSVRGState, sample: Sample, estimate: Tree, outcome: Outcome) -> Any:
        # A snapshot serves from the step after it is taken, except for the first.
        state = restart(state, outcome.is_first)
        unit = positive_or(state.grad_norm, 1)
        if learning_rate is None:
            # Until some curvature shows, as on a linear stretch, move as the probe did.
            rate = positive_or(unit / state.curvature / math.sqrt(2), _PROBE_LENGTH)
        else:
            rate = scalar(learning_rate, unit.dtype)
        grad = gradient_estimate(estimate, outcome)
        updates, adagrad = adagrad_step(
            grad, state.adagrad, rate / jnp.sqrt(unit), 0, unit, outcome.usable
        )
        return updates, restart(state._replace(adagrad=adagrad), jnp.array(True))

    method = Method(init, observe_estimate, step, refresh, learning_rate is None)
    return variance_reduced(method, refresh_prob, key)
