"""Any Optax optimizer as a method. An epoch is its steps on independent batches."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.branching import run_if
from optax_polyak._base.descent import parts_of
from optax_polyak._base.keys import key_at
from optax_polyak._base.readout import shown
from optax_polyak._base.scalars import counter, positive_or
from optax_polyak._base.trees import Tree, cast_like, norm
from optax_polyak._minimize.inputs.dataset import Dataset
from optax_polyak._minimize.inputs.loss import BoundLoss
from optax_polyak._minimize.methods import monitor
from optax_polyak._minimize.methods.interface import Counts
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.result import History, MinimizeState, Status
from optax_polyak._minimize.stopping import criteria, termination
from optax_polyak._minimize.stopping.termination import Epoch, Progress
from optax_polyak._minimize.tracing.programs import Program, Trace
from optax_polyak._minimize.vectors import Point, shapes_of
from optax_polyak._paper.snapshots import is_variance_reduced
from optax_polyak._wrappers.averaging import AverageState, average_iterates
from optax_polyak._wrappers.chunked_gradients import value_and_grad


def _count(opt_state: optax.OptState, name: str = "num_skipped") -> jax.Array:
    count = shown(opt_state, name)
    return counter() if count is None else count


def _update(
    optimizer: optax.GradientTransformation,
    loss: BoundLoss,
    extras: Tree,
    problem: Problem,
    params: Tree,
    opt_state: optax.OptState,
    batch: Tree,
    known_grad: jax.Array,
    is_known: jax.Array,
) -> tuple[Tree, optax.OptState, jax.Array]:
    """One step. If `is_known`, `known_grad` is the full gradient at `params`."""
    layout, batch_loss = problem.layout, functools.partial(loss.call, extras)
    value, grad = value_and_grad(batch_loss)(params, batch)

    def full_grad_fn(point: Tree) -> Tree:
        def evaluate(_: jax.Array) -> jax.Array:
            return problem.evaluate(layout.flatten(point)).grad

        is_needed = ~is_known | (point is not params)
        return layout.unflatten(run_if(is_needed, evaluate, known_grad))

    keywords = {"value": value, "grad": grad, "value_fn": lambda p: batch_loss(p, batch)}
    if is_variance_reduced(opt_state):  # Optax's searches would refuse it
        keywords["full_grad_fn"] = full_grad_fn
    optimizer = optax.with_extra_args_support(problem.term.around(optimizer))
    updates, new_state = optimizer.update(grad, opt_state, params, **keywords)
    params = problem.term.project(optax.apply_updates(params, updates))
    return params, cast_like(new_state, opt_state), value


class _Steps(NamedTuple):
    params: Tree
    opt_state: optax.OptState
    average: AverageState | None
    skips_were_finite: jax.Array  # in the batch's loss, at the last skipped step


class _State(NamedTuple):
    steps: _Steps
    monitor: monitor.Monitor
    tested_norm: jax.Array  # of the gradient, at the last stopping test


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxMethod:
    """A `Method`."""

    init: Program
    update: Program  # `_update`, from `problem` on
    data: Dataset  # in the optimizer's batches, which the problem's need not be
    gradients_per_step: int = jax.tree.static()
    rule_needs: tuple[str, ...] = jax.tree.static()  # empty if the rule is not known
    is_averaged: bool = jax.tree.static()
    is_tested: bool = jax.tree.static()  # With tol=0 the test is not compiled.

    @classmethod
    def trace(
        cls,
        optimizer: optax.GradientTransformation,
        opt_state: optax.OptState,
        loss: BoundLoss,
        problem: Problem,
        data: Dataset,
        **flags: bool,
    ) -> "OptaxMethod":
        layout = problem.layout
        init = Trace(problem.term.around(optimizer).init, layout.shapes)
        opt_state = init.shapes if opt_state is None else opt_state
        update = Trace(
            functools.partial(_update, optimizer, loss),
            *shapes_of((loss.extras, problem)),
            layout.shapes,
            shapes_of(opt_state),
            data.example(data.batch_size),
            jax.ShapeDtypeStruct((layout.size,), layout.dtype),
            jax.ShapeDtypeStruct((), bool),
        )
        gradients = 1 + is_variance_reduced(opt_state)
        needs = parts.rule.needs if (parts := parts_of(optimizer)) else ()
        step = update.program().bind(loss.extras)
        return cls(init.program(), step, data, gradients, needs, **flags)

    def start(self, problem: Problem, params: Tree, stored: MinimizeState) -> _State:
        opt_state = self.init(params) if stored.opt_state is None else stored.opt_state
        average = None
        if self.is_averaged:
            params, average = stored.averaging or (params, average_iterates().init(params))
        steps = _Steps(params, opt_state, average, jnp.array(True))
        x = problem.layout.flatten(params)
        watched = monitor.Monitor.start(x, _count(opt_state))
        return _State(cast_like(steps, steps), watched, jnp.array(np.inf, x.dtype))

    def iterate(self, problem: Problem, state: _State) -> jax.Array:
        params, _, average, _ = state.steps
        reported = params if average is None else cast_like(average.average, params)
        return problem.layout.flatten(reported)

    def stop(
        self,
        problem: Problem,
        state: _State,
        point: Point,
        epoch: Epoch,
        progress: Progress,
    ) -> tuple[_State, Progress, None]:
        grad_norm = norm(problem.term.residual(point), point.x.dtype)

        def test(old: tuple[Progress, jax.Array]) -> tuple[Progress, jax.Array]:
            model = termination.build_model(problem, point, epoch, old[0])
            # Above the floor, an epoch without progress may only be slow or noisy.
            may_idle = criteria.is_at_rounding_floor(model)
            return termination.check(problem, model, epoch, old[0], may_idle), grad_norm

        progress = progress._replace(status=counter() + Status.max_epochs.value)
        tested_norm = state.tested_norm
        if self.is_tested:  # the model can cost several epochs, so it waits for progress
            is_due = epoch.is_check_due | (grad_norm <= tested_norm / 2)
            is_due &= jnp.isfinite(point.value + grad_norm)
            progress, tested_norm = run_if(is_due, test, (progress, tested_norm))
        watched, progress = monitor.check(
            state.monitor,
            progress,
            point,
            epoch,
            grad_norm / positive_or(epoch.first_grad_norm, 1),
            _count(state.steps.opt_state),
            self.data.steps_per_epoch,
        )
        return _State(state.steps, watched, tested_norm), progress, None

    def step(
        self, problem: Problem, state: _State, point: Point, epoch: Epoch, work: None
    ) -> _State:
        drawn = self.data.draw(key_at(epoch.key, epoch.number, "batches"))

        def take_step(index: jax.Array, old: _Steps) -> _Steps:
            batch, is_known = self.data.batch(drawn[index]), index == 0
            params, opt_state, value = self.update(
                problem,
                old.params,
                old.opt_state,
                batch,
                point.grad,
                is_known & (not self.is_averaged),
            )
            average: Any = old.average
            if self.is_averaged:
                average = average_iterates().update(None, average, old.params)[1]
            was_skipped = _count(opt_state) > _count(old.opt_state)
            is_finite = jnp.where(was_skipped, jnp.isfinite(value), old.skips_were_finite)
            return _Steps(params, opt_state, average, is_finite)

        steps = jax.lax.fori_loop(np.int32(0), np.int32(len(drawn)), take_step, state.steps)
        return state._replace(steps=steps)

    def counts(self, state: _State) -> Counts:
        opt_state = state.steps.opt_state
        rate = shown(opt_state, "learning_rate")
        rate = None if rate is None else rate.astype(state.tested_norm.dtype)
        return Counts(rate, _count(opt_state), _count(opt_state, "num_refreshes"))

    def rows_per_epoch(self, problem: Problem) -> int:
        return self.gradients_per_step * self.data.steps_per_epoch * self.data.batch_size

    def finish(
        self, problem: Problem, state: _State, stored: MinimizeState, progress: Progress
    ) -> tuple[Tree, MinimizeState]:
        params, opt_state, average, _ = state.steps
        has_diverged = progress.status == Status.diverged.value
        x = jnp.where(has_diverged, state.monitor.best_x, self.iterate(problem, state))
        averaging = None if average is None else (params, average)
        stored = stored._replace(opt_state=opt_state, averaging=averaging)
        return problem.layout.unflatten(x), stored

    def diagnose(self, state: _State, history: History, first_grad_norm: float) -> str:
        if history.grad_norm[-1] <= criteria.DEFAULT_TOL * first_grad_norm:
            return ""
        steps, were_finite = self.data.steps_per_epoch, bool(state.steps.skips_were_finite)
        skips = monitor.describe_skips(self.rule_needs, history, steps, were_finite)
        return skips or monitor.describe_bound(self.rule_needs, history)
