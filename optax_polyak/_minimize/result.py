"""What `minimize` returns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import counter
from optax_polyak._base.trees import Tree


class Status(enum.IntEnum):
    """Under a trace a status is its number, so the numbers are public and never change."""

    converged = 0
    max_epochs = 1
    skipped = 2
    diverged = 3
    interrupted = 4
    precision = 5
    ill_conditioned = 6
    no_minimum = 7
    saddle = 8
    stalled = 9
    not_a_mean = 10


class NewtonState(NamedTuple):
    """The default method has no state but its counts."""

    learning_rate: jax.Array
    num_skipped: jax.Array
    num_passes: jax.Array  # over all the rows, besides those of the steps
    num_steps: jax.Array

    @classmethod
    def first(cls, dtype: Any) -> "NewtonState":
        return cls(jnp.zeros([], dtype), counter(), counter(), counter())


class MinimizeState(NamedTuple):
    """What `minimize` resumes from."""

    opt_state: optax.OptState
    averaging: Any  # with `average=True`: the last iterate and the average's state
    sampling_key: jax.Array  # raw key data
    epoch: jax.Array
    first_grad_norm: jax.Array  # 0 until known


class History(NamedTuple):
    """Arrays with one entry for the starting point and one for each epoch."""

    epoch: Any
    loss: Any  # on all the data, with the penalty
    grad_norm: Any
    learning_rate: Any  # NaN if the optimizer's state has none
    num_skipped: Any
    gradient_evaluations: Any  # rows, with those of full gradients and Hessian products


class MinimizeResult(NamedTuple):
    """The result of `minimize`. Only the status "converged" means success.

    Attributes:
        params: The fitted parameters, in the structure of the starting point.
        state: What a further call resumes from, as its `state`.
        history: Arrays with an entry for the start and one for each epoch: `epoch`, `loss`,
            `grad_norm`, `learning_rate`, `num_skipped` and `gradient_evaluations`.
        status: Why the run stopped, as a string. Under `jit` or `vmap` it is an array of
            numbers, which `status_name` turns into strings.
        message: What happened and what to do about it. Under `jit` or `vmap` it is None.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> result = polyak.minimize(loss, 0.0, jnp.arange(20.0))
        >>> result.converged, round(float(result.params), 2)
        (True, 9.5)
    """

    params: Tree
    state: MinimizeState
    history: History
    status: Any
    message: str | None

    @property
    def opt_state(self) -> optax.OptState:
        """The state of `optimizer`, for a training loop of your own."""
        return self.state.opt_state

    @property
    def converged(self) -> Any:
        """A bool, or from inside `jit` or `vmap` an array of them."""
        return self.status == ("converged" if isinstance(self.status, str) else 0)

    @property
    def status_name(self) -> Any:
        """`status` in words, for each member of a sweep that has returned."""
        if isinstance(self.status, str):
            return self.status
        return np.array([status.name for status in Status])[np.asarray(self.status)]
