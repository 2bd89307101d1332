"""AdaSVRG, one of the paper's baselines. The docstring of `adasvrg` gives its formula."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_polyak._base import trees
from optax_polyak._base.batch import Batch
from optax_polyak._base.branching import run_if
from optax_polyak._base.keys import key_at
from optax_polyak._base.objective import (
    Direction,
    Estimate,
    Estimator,
    Objective,
    Rule,
    Step,
)
from optax_polyak._base.scalars import Scalar, Sum, counter, increment, positive_or, scalar
from optax_polyak._base.trees import Tree, norm, scalar_dtype
from optax_polyak._paper.baselines import adagrad_step
from optax_polyak._paper.proxy import corrected, correction
from optax_polyak._paper.snapshots import Snapshot, Snapshots, SVRGState

_PROBE_LENGTH = 1e-2  # w₋₁ lies this share of max(‖w₀‖, 1) from w₀, so that L₀ is local.


class SnapshotNorms(NamedTuple):
    grad_norm: jax.Array  # ‖∇f(w)‖
    curvature: jax.Array  # max L_k

    @classmethod
    def unknown(cls, params: Tree) -> "SnapshotNorms":
        return cls(*(jnp.zeros([], scalar_dtype(params)) for _ in range(2)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Measured(Objective):
    norms: SnapshotNorms  # at the latest snapshot


@dataclasses.dataclass(frozen=True)
class MeasuredSVRG(Estimator):
    """SVRG's gradient, with the `SnapshotNorms`. It asks for a restart at a refresh."""

    snapshots: Snapshots
    measures_curvature: bool
    needs, follows_updates = Snapshots.needs, False

    def init(self, params: Tree) -> SVRGState:
        return self.snapshots.init(params, SnapshotNorms.unknown(params))

    def estimate(self, state: SVRGState, batch: Batch) -> Estimate:
        def measure(new: Snapshot) -> SnapshotNorms:
            (grad_norm, L), dtype = state.inner_state, batch.dtype
            if self.measures_curvature:
                other = run_if(
                    ~state.has_snapshot,
                    lambda _: _probe(new.point, batch, state.key),
                    state.snapshot,
                )
                distance, change = (norm(x, dtype) for x in trees.subtract(new, other))
                L = jnp.maximum(L, positive_or(change / distance, 0))
            return SnapshotNorms(positive_or(norm(new.full_grad, dtype), grad_norm), L)

        c, is_usable, new = correction(self.snapshots, state, batch, measure)
        has_probed = (new.num_refreshes > state.num_refreshes) & ~state.has_snapshot
        count = increment(new.num_refreshes, has_probed & self.measures_curvature)
        restarts = state.refresh_due & state.has_snapshot & is_usable
        grad = corrected(batch, c)
        f = _Measured(batch, grad, batch.loss, restarts=restarts, norms=new.inner_state)
        return Estimate(f, is_usable, new._replace(num_refreshes=count))


def _probe(point: Tree, batch: Batch, key: jax.Array) -> Snapshot:
    """w₋₁, which is a small random move from the first snapshot."""
    dtype = batch.dtype
    move = optax.tree.random_like(key_at(key, counter(), "probe"), trees.widen(point))
    length = _PROBE_LENGTH * jnp.maximum(norm(point, dtype), 1)
    point = trees.cast_like(trees.add_scale(point, length / norm(move, dtype), move), point)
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
        norms = optax.tree.where(state.norms.grad_norm > 0, state.norms, f.norms)
        length = positive_or(norms.grad_norm, 1)
        if self.learning_rate is None:
            # Until some curvature shows, as on a linear stretch, it moves as the probe did.
            rate = positive_or(length / norms.curvature / math.sqrt(2), _PROBE_LENGTH)
        else:
            rate = scalar(self.learning_rate, length.dtype)
        step = adagrad_step(state, d.d, rate / jnp.sqrt(length), 0, length)
        restarted = AdaSVRGState(Sum.zero(length.dtype), f.norms)
        new = optax.tree.where(f.restarts, restarted, step.state._replace(norms=norms))
        return step._replace(state=new)
