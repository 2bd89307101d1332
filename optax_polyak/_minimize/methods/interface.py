"""What the loop asks of a method."""

from typing import Any, NamedTuple, Protocol

import jax

from optax_polyak._base.trees import Tree
from optax_polyak._minimize.problem import Problem
from optax_polyak._minimize.result import History, MinimizeState
from optax_polyak._minimize.stopping.termination import Epoch, Progress
from optax_polyak._minimize.vectors import Point


class Counts(NamedTuple):
    """For the history."""

    learning_rate: jax.Array | None
    num_skipped: jax.Array
    passes: jax.Array  # over all the rows, besides those of the steps


class Method(Protocol):
    """A pytree, whose own state the loop only passes along.

    The loop evaluates `iterate`, calls `stop`, and unless that ends the run, calls `step`.
    """

    def start(self, problem: Problem, params: Tree, stored: MinimizeState) -> Any:
        """The first state. In a new run, `stored.opt_state` may be None."""

    def iterate(self, problem: Problem, state: Any) -> jax.Array:
        """The point that the history and the stopping test are about."""

    def stop(
        self, problem: Problem, state: Any, point: Point, epoch: Epoch, progress: Progress
    ) -> tuple[Any, Progress, Any]:
        """The state, the progress, and whatever `step` can reuse of the test's work."""

    def step(
        self, problem: Problem, state: Any, point: Point, epoch: Epoch, work: Any
    ) -> Any:
        """The state after one epoch."""

    def counts(self, state: Any) -> Counts: ...

    def rows_per_epoch(self, problem: Problem) -> int:
        """The gradients of single rows that an epoch's steps evaluate."""

    def finish(
        self, problem: Problem, state: Any, stored: MinimizeState, progress: Progress
    ) -> tuple[Tree, MinimizeState]:
        """The parameters to return, and `stored` with the method's fields filled in."""

    def diagnose(self, state: Any, history: History, first_grad_norm: float) -> str:
        """What the method knows of why a run fell short, or an empty string."""
