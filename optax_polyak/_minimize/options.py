"""The choice of a method and of a non-smooth term, with the user's functions traced."""

import dataclasses
from collections.abc import Callable

import jax
import optax

from optax_polyak._base.trees import Tree, cast_like, same_shapes
from optax_polyak._migration.migrate import migrate
from optax_polyak._minimize.inputs.dataset import Dataset
from optax_polyak._minimize.inputs.loss import BoundLoss
from optax_polyak._minimize.methods.interface import Method
from optax_polyak._minimize.methods.newton_svrg import NewtonSVRG
from optax_polyak._minimize.methods.optax_method import OptaxMethod
from optax_polyak._minimize.nonsmooth import Constraint, L1Term, Term
from optax_polyak._minimize.problem import Problem, trace_problem
from optax_polyak._minimize.result import NewtonState
from optax_polyak._minimize.tracing.programs import Trace
from optax_polyak._minimize.vectors import Layout
from optax_polyak._optimizers.auto_svrg import auto_svrg
from optax_polyak._optimizers.refreshes import periodic_refresh
from optax_polyak._wrappers.penalties import L1

Projection = Callable[[Tree], Tree]
# Up to here, rows are too few for batches to save the default method anything.
_MAX_ROWS_FOR_ONE_BATCH = 1024


def _current(given: optax.OptState, like: optax.OptState) -> optax.OptState:
    if given is None or same_shapes(given, like):
        return given
    try:
        return migrate(like, given)
    except ValueError as error:
        raise ValueError(
            "`state` does not fit this optimizer and these parameters: pass those of "
            "the run that made it, or leave it out."
        ) from error


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `minimize` that choose the method."""

    optimizer: optax.GradientTransformation | None
    projection: Projection | None
    lasso: L1 | None  # with a list of strengths, one for each leaf
    average: bool
    is_tested: bool  # False if tol is known to be 0

    @property
    def _uses_newton(self) -> bool:
        return self.optimizer is None and self.projection is None and not self.average

    def wants_one_batch(self, num_rows: int) -> bool:
        return self._uses_newton and num_rows <= _MAX_ROWS_FOR_ONE_BATCH

    def _term(self, layout: Layout) -> Term:
        if (projection := self.projection) is not None:
            trace = Trace(lambda x: cast_like(projection(x), x), layout.shapes)
            return Constraint(trace.program(), layout)
        return Term() if self.lasso is None else L1Term(self.lasso, layout)

    def trace(
        self, loss: BoundLoss, data: Dataset, layout: Layout, opt_state: optax.OptState
    ) -> tuple[Problem, Method, optax.OptState]:
        """`opt_state` is the one to resume from, or None. It is returned migrated."""
        term = self._term(layout)
        if self._uses_newton:
            opt_state = _current(opt_state, NewtonState.first(layout.dtype))
            problem = trace_problem(loss, data, term, layout, needs_model=True)
            return problem, NewtonSVRG(), opt_state

        is_free, refresh = self.projection is None, periodic_refresh(data.steps_per_epoch)
        optimizer = self.optimizer or auto_svrg(
            refresh, precondition=is_free, accelerate=is_free
        )
        opt_state = _current(opt_state, jax.eval_shape(optimizer.init, layout.shapes))
        # Rows that fit in one chunk are tested all at once, so the loss need not be a mean.
        whole = dataclasses.replace(data, batch_size=data.num_rows)
        tested = whole if data.chunk_size == data.num_rows else data
        problem = trace_problem(loss, tested, term, layout, needs_model=self.is_tested)
        flags = {"is_averaged": self.average, "is_tested": self.is_tested}
        method = OptaxMethod.trace(optimizer, opt_state, loss, problem, data, **flags)
        return problem, method, opt_state
