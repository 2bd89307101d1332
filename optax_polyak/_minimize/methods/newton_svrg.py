"""The default method. An epoch is a Newton step, then preconditioned SVRG over the rows.

Newton's step solves a quadratic, and makes fast progress on an exponential, where short
steps are slow. SVRG then visits every row, and so corrects what the sampled curvature got
wrong. Its step size comes from secants, as that of `auto_svrg` does.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or, quotient
from optax_polyak._base.trees import Tree, all_finite, cast_like
from optax_polyak._minimize.curvature.model import Model
from optax_polyak._minimize.methods.interface import Counts
from optax_polyak._minimize.methods.line_search import line_search
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.result import History, MinimizeState, NewtonState, Status
from optax_polyak._minimize.stopping import termination
from optax_polyak._minimize.stopping.termination import Epoch, Progress
from optax_polyak._minimize.vectors import Point

_SAFETY = 0.6  # This share of Σ|⟨s, y⟩|/Σ⟨y, Py⟩ is taken, since all of it keeps the noise.
_FIRST_RATE, _GROWTH = 0.01, 1.5  # The step size starts far below Newton's 1, and grows.
_MEMORY = 0.9  # The sums keep this share in each step, so they describe the last steps.
_AVERAGED = 1 / 3  # This last share of the iterates is averaged, to lower the noise.


class _Steps(NamedTuple):
    x: jax.Array
    total: jax.Array  # of the averaged moves
    rate: Any
    sums: Any  # of |⟨s, y⟩| and of ⟨y, Py⟩


def _svrg(problem: Problem, model: Model, snapshot: Point) -> tuple[jax.Array, jax.Array]:
    """The move from the snapshot after one pass, and the last step size."""
    data, face, precondition = problem.data, model.first.face, model.preconditioner.apply
    count, dtype = data.steps_per_epoch, snapshot.x.dtype
    averaged = max(round(_AVERAGED * count), 1)
    drift = precondition(face.gradient(snapshot.grad))
    if count == 1:  # There is no noise, so the whole step is taken.
        return -drift, jnp.ones([], dtype)

    def take_step(index: jax.Array, old: _Steps) -> _Steps:
        batch = data.nth_run(model.first.first_row, index, data.batch_size)
        change = problem.grad(old.x, batch) - problem.grad(snapshot.x, batch)
        direction = precondition(change)
        terms = abs(((old.x - snapshot.x) * change).sum()), (direction * change).sum()
        sums = _MEMORY * old.sums + jnp.stack(terms)
        best = positive_or(quotient(_SAFETY * sums[0], sums[1]), jnp.inf)
        rate = jnp.minimum(best, jnp.where(index > 0, _GROWTH, 1) * old.rate)
        x = face.clip(old.x - rate * (direction + drift))
        total = old.total + jnp.where(index >= count - averaged, x - snapshot.x, 0)
        return _Steps(x, total, rate, sums)

    sums, rate = np.zeros(2, dtype), np.asarray(_FIRST_RATE, dtype)
    start = _Steps(snapshot.x, jnp.zeros_like(drift), rate, sums)
    end = jax.lax.fori_loop(np.int32(0), np.int32(count), take_step, start)
    # Averaging would lose the exact zeros that clipping makes.
    return jnp.where(end.x == 0, -snapshot.x, end.total / averaged), end.rate


def _passes_of(problem: Problem, model: Model) -> jax.Array:
    rows = model.rows + float(len(model.first.deviations) * problem.data.group_size)
    return jnp.ceil(rows / problem.data.num_rows).astype(jnp.int32)


class _State(NamedTuple):
    x: jax.Array
    counts: NewtonState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NewtonSVRG:
    """A `Method`."""

    def start(self, problem: Problem, params: Tree, stored: MinimizeState) -> _State:
        x, old = problem.layout.flatten(params), stored.opt_state
        new = NewtonState.first(x.dtype)
        return _State(x, new if old is None else cast_like(old, new))

    def iterate(self, problem: Problem, state: _State) -> jax.Array:
        return state.x

    def stop(
        self,
        problem: Problem,
        state: _State,
        point: Point,
        epoch: Epoch,
        progress: Progress,
    ) -> tuple[_State, Progress, Model]:
        model = termination.build_model(problem, point, epoch, progress)
        # The line search never raises the loss, so an epoch without progress means that
        # none is possible.
        progress = termination.check(problem, model, epoch, progress, jnp.array(True))
        is_finite = all_finite(point)
        is_final = ~is_finite | (progress.status == Status.not_a_mean.value)
        is_final |= progress.is_final
        status = jnp.where(is_finite, progress.status, np.int32(Status.diverged))
        # A model is counted with the epoch that steps by it, but none follows the last.
        passes = jnp.where(is_final, _passes_of(problem, model), 0)
        passes += state.counts.num_passes
        state = state._replace(counts=state.counts._replace(num_passes=passes))
        return state, progress._replace(status=status, is_final=is_final), model

    def step(
        self, problem: Problem, state: _State, point: Point, epoch: Epoch, model: Model
    ) -> _State:
        def move(index: jax.Array, old: tuple[Point, jax.Array, jax.Array]) -> tuple:
            point, passes, rate = old
            step, rate = jax.lax.cond(
                index == 0, lambda: (model.step, rate), lambda: _svrg(problem, model, point)
            )
            point, trials = line_search(problem, model.first, point, step)
            return point, passes + trials, rate

        # The two moves are a loop so that the line search is compiled once.
        passes = state.counts.num_passes + 1 + _passes_of(problem, model)
        start = point, passes, jnp.ones_like(point.value)
        point, passes, rate = jax.lax.fori_loop(np.int32(0), np.int32(2), move, start)
        # As a step size for the plain gradient: that along the stiffest direction, or less.
        rate = positive_or(rate / (model.scale**2).sum(), 0)
        steps = state.counts.num_steps + problem.data.steps_per_epoch
        return _State(point.x, NewtonState(rate, state.counts.num_skipped, passes, steps))

    def counts(self, state: _State) -> Counts:
        return Counts(*state.counts[:3])

    def rows_per_epoch(self, problem: Problem) -> int:
        steps = problem.data.steps_per_epoch
        return 0 if steps == 1 else 2 * steps * problem.data.batch_size

    def finish(
        self, problem: Problem, state: _State, stored: MinimizeState, progress: Progress
    ) -> tuple[Tree, MinimizeState]:
        stored = stored._replace(opt_state=state.counts, averaging=None)
        return problem.layout.unflatten(state.x), stored

    def diagnose(self, state: _State, history: History, first_grad_norm: float) -> str:
        return ""
