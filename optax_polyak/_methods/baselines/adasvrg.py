"""AdaSVRG: AdaGrad-Norm on the variance-reduced gradient."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import settings
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.descent import Descent, descend
from optax_polyak._base.devices import AxisName
from optax_polyak._base.keys import injects_raw_key, key_at
from optax_polyak._base.objective import Direction, Rule, Step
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
from optax_polyak._methods.baselines.adagrad_norm import adagrad_step
from optax_polyak._methods.proxy import Proxy, VarianceReduction
from optax_polyak._methods.snapshots import (
    RefreshProb,
    Snapshot,
    Snapshots,
    SVRGState,
    Verdict,
)

_PROBE_LENGTH = 1e-2  # of the move to w₋₁, relative to max(‖w₀‖, 1)


class SnapshotNorms(NamedTuple):
    grad_norm: jax.Array  # ‖∇f(w)‖
    curvature: jax.Array  # max L_k

    @classmethod
    def unknown(cls, params: Tree) -> "SnapshotNorms":
        return cls(*(jnp.zeros([], scalar_dtype(params)) for _ in range(2)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _MeasuredProxy(Proxy):
    norms: SnapshotNorms  # at the latest snapshot
    is_refreshed: jax.Array  # whether that replaced another in this step


class _Measuring(VarianceReduction):
    """SVRG's estimate, with the `SnapshotNorms`."""

    def init(self, params: Tree) -> SVRGState:
        return self.snapshots.init(params, SnapshotNorms.unknown(params))

    def objective(self, state: SVRGState, batch: Batch) -> tuple[Proxy, jax.Array, Any]:
        f, is_usable, new = super().objective(state, batch)
        is_refreshed = state.refresh_due & state.has_snapshot & is_usable
        f = _MeasuredProxy(**vars(f), norms=new.inner_state, is_refreshed=is_refreshed)
        return f, is_usable, new

    def on_refresh(
        self, batch: Batch, old: SVRGState, new: Snapshot, *rest: Any
    ) -> Verdict:
        (grad_norm, curvature), dtype = old.inner_state, batch.dtype
        if self.snapshots.probes:
            probe = functools.partial(_probe, new.point, batch, old.key)
            other = run_if(~old.has_snapshot, lambda _: probe(), old.snapshot)
            distance, change = (norm(x, dtype) for x in subtract(new, other))
            curvature = jnp.maximum(curvature, positive_or(change / distance, 0))
        norms = SnapshotNorms(positive_or(norm(new.full_grad, dtype), grad_norm), curvature)
        return super().on_refresh(batch, old, new, *rest)._replace(inner_state=norms)


def _probe(point: Tree, batch: Batch, key: jax.Array) -> Snapshot:
    """w₋₁: a small random move from the first snapshot."""
    dtype = batch.dtype
    move = optax.tree.random_like(key_at(key, counter(), "probe"), widen(point))
    length = _PROBE_LENGTH * jnp.maximum(norm(point, dtype), 1)
    point = cast_like(add_scale(point, length / norm(move, dtype), move), point)
    return Snapshot(point, batch.full_grad_fn(point))


class AdaSVRGState(NamedTuple):
    squares: Sum  # divided by `grad_norm`, to stay in range
    norms: SnapshotNorms  # at the snapshot that the sum started from


@dataclasses.dataclass(frozen=True)
class AdaSVRG(Rule):
    learning_rate: Scalar | None

    def init(self, params: Tree) -> AdaSVRGState:
        return AdaSVRGState(Sum.zero(scalar_dtype(params)), SnapshotNorms.unknown(params))

    def step_size(self, state: AdaSVRGState, f: Any, d: Direction) -> Step:
        # A snapshot serves from the step after it is taken, except for the first.
        latest, is_refreshed = f.norms, f.is_refreshed
        norms = optax.tree.where(state.norms.grad_norm > 0, state.norms, latest)
        unit = positive_or(norms.grad_norm, 1)
        if self.learning_rate is None:
            # Until some curvature shows, as on a linear stretch, move as the probe did.
            rate = positive_or(unit / norms.curvature / math.sqrt(2), _PROBE_LENGTH)
        else:
            rate = scalar(self.learning_rate, unit.dtype)
        step = adagrad_step(state.squares, d.d, rate / jnp.sqrt(unit), 0, unit)
        restarted = AdaSVRGState(Sum.zero(unit.dtype), latest)
        new = optax.tree.where(is_refreshed, restarted, AdaSVRGState(step.state, norms))
        return step._replace(state=new)


@injects_raw_key
def adasvrg(
    refresh_prob: RefreshProb,
    *,
    learning_rate: Scalar | None = None,
    key: chex.PRNGKey | None = None,
    axis_name: AxisName = None,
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

    `update` needs `params`, ``value_fn=``, ``batch=``, and ``full_batch=`` or
    ``full_grad_fn=``, as for `adasvrps`.

    Args:
        refresh_prob: The probability of a snapshot refresh in a step, usually batch_size /
            n. It may be a schedule: step t, counted from 0, uses refresh_prob(t + 1).
        learning_rate: A fixed value for η_k, in place of the estimate.
        key: The PRNG key for the refreshes. None is `jax.random.key(0)`.
        axis_name: The axes of `pmap` or `shard_map` along which devices hold replicas. What
            the step reads of the loss is averaged over them. () means separate runs.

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
    snapshots = Snapshots(refresh_prob, key, probes=learning_rate is None)
    estimator = _Measuring(snapshots, mu=0.0, needs_depth=False)
    return descend(Descent(AdaSVRG(learning_rate), estimator), axis_name=axis_name)
