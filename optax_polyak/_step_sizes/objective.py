"""The interface between a step-size rule and the function that it minimizes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax

from optax_polyak._base import arguments
from optax_polyak._base.scalars import Scalar
from optax_polyak._base.trees import Tree


class Objective(Protocol):
    """The batch's loss, or a function that a wrapper has put in its place."""

    @property
    def batch_value(self) -> Scalar | None:
        """The value at the parameters, where a search starts."""

    @property
    def batch_grad(self) -> Tree:
        """The gradient of the user's loss, which sets how far rounding moves it."""

    def search_fn(self) -> Callable[[Tree], jax.Array]:
        """The function that a search evaluates."""

    def is_informative(self, unit: jax.Array) -> Any:
        """Whether a search on it says anything about the user's loss."""

    def polyak_gap(self, batch_gap: jax.Array) -> jax.Array:
        """The height above its lower bound, given the batch's above `f_min`."""

    def limit_polyak_step(self, step: jax.Array) -> jax.Array:
        """The step size, shortened if Polyak's ratio is unsafe on this function."""


@dataclasses.dataclass(frozen=True)
class BatchLoss:
    """The plain `Objective`: the keywords of `update` as the user gave them."""

    batch_value: Scalar | None
    batch_grad: Tree
    value_fn: Any
    extra_args: dict[str, Any]

    def search_fn(self) -> Callable[[Tree], jax.Array]:
        return arguments.bind_value_fn(self.value_fn, self.extra_args)[0]

    def is_informative(self, unit: jax.Array) -> bool:
        return True

    def polyak_gap(self, batch_gap: jax.Array) -> jax.Array:
        return batch_gap

    def limit_polyak_step(self, step: jax.Array) -> jax.Array:
        return step


def objective_of(
    value: Scalar | None, grad: Tree, value_fn: Any, extra_args: dict[str, Any]
) -> Objective:
    """A wrapper offers its own as `value_fn.step_size_objective`.

    It cannot have a keyword of its own, because Optax's searches refuse unknown ones.
    """
    plain = BatchLoss(value, grad, value_fn, extra_args)
    return getattr(value_fn, "step_size_objective", plain)
