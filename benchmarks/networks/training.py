"""The loop that trains a task, and the score of a run."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from benchmarks.networks.task import Arrays, Task, Tree

_CHECKS = 40  # of the validation loss, in a run with early stopping


class Setting(NamedTuple):
    """These and the number of steps are traced, so that a search compiles once."""

    rate: Any = 0.0
    decay: Any = 0.0
    other_rate: Any = 0.0  # for the leaves that Muon leaves to Adam


# (steps, setting, momentum) -> optimizer. The momentum is None but in a game.
Factory = Callable[[Any, Setting, float | None], optax.GradientTransformation]


@functools.cache
def _model(task: Task) -> tuple[Any, list[Any], Any]:
    """For each player, the loss and its gradient in that player's own parameters."""
    is_game = isinstance(task.loss, list)

    def differentiate(player: int, loss: Any) -> Any:
        def value_and_grad(params: list[Tree], data: Arrays, rows: Any, seed: int) -> Any:
            batch, key = tuple(a[rows] for a in data), jax.random.key(seed)
            value, grads = jax.value_and_grad(loss)(unwrap(params), batch, key)
            return value, grads[player] if is_game else grads

        return jax.jit(value_and_grad)

    def unwrap(params: list[Tree]) -> Tree:
        return params if is_game else params[0]

    def score(params: list[Tree], data: Arrays) -> jax.Array:
        return (task.score or task.loss)(unwrap(params), data, jax.random.key(0))

    init = jax.jit(task.init if is_game else lambda key: [task.init(key)])
    losses = task.loss if is_game else [task.loss]
    return init, [differentiate(*entry) for entry in enumerate(losses)], jax.jit(score)


@functools.cache
def _optimizer(factory: Factory, momentum: float | None, loss: Any) -> tuple[Any, Any]:
    """`loss` is for line searches, and None in a game."""

    def update(made: Any, params: Tree, state: Any, found: Any, draw: Any) -> Any:
        (value, grads), (data, rows, seed) = found, draw
        optimizer = optax.with_extra_args_support(factory(*made, momentum))

        def value_fn(params: Tree) -> jax.Array:
            return loss(params, tuple(a[rows] for a in data), jax.random.key(seed))

        updates, state = optimizer.update(
            grads, state, params, value=value, value_fn=value_fn
        )
        return optax.apply_updates(params, updates), state

    init = jax.jit(lambda made, params: factory(*made, momentum).init(params))
    return init, jax.jit(update, donate_argnums=(1, 2))


def iterates(
    task: Task, factory: Factory, steps: int, setting: Any, seed: int
) -> Iterator[tuple[list[Tree], list[Any]]]:
    """Each player's parameters and state after each step, in which the players alternate.

    A seed fixes the start and the batches.
    """
    init_params, gradients, _ = _model(task)
    game = (0.5, None) if len(gradients) > 1 else (None, task.loss)
    init_state, update = _optimizer(factory, *game)
    made = jax.device_put((steps, setting))
    params = init_params(jax.random.key(seed))
    states = [init_state(made, own) for own in params]
    rng, size = np.random.default_rng(seed), len(task.train[0])
    epochs = range(1 + steps * task.batch_size // size)
    order = np.concatenate([rng.permutation(size) for _ in epochs]).astype(np.int32)
    for rows in order[: steps * task.batch_size].reshape(steps, -1):
        for k, gradient in enumerate(gradients):
            draw = task.train, rows, int(rng.integers(2**31))
            found = gradient(params, *draw)
            params[k], states[k] = update(made, params[k], states[k], found, draw)
        yield params, states


def _evaluated(params: Tree, state: Any) -> Tree:
    """The weights that the optimizer asks to be evaluated."""
    if isinstance(state, tuple) and isinstance(state[-1], optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state[-1], params)
    return params


def evaluate(task: Task, params: list[Tree], states: list[Any], data: Arrays) -> float:
    """Infinite if the run has diverged."""
    score = float(_model(task)[2]([*map(_evaluated, params, states)], data))
    return score if np.isfinite(score) else np.inf


def final_score(task: Task, factory: Factory, steps: int, setting: Any, seed: int) -> float:
    """On the test set: at the end, or with early stopping at the best validation loss."""
    lowest, score = np.inf, np.inf
    for step, run in enumerate(iterates(task, factory, steps, setting, seed), 1):
        if task.validation is not None and step % max(task.steps // _CHECKS, 1) == 0:
            if (loss := evaluate(task, *run, task.validation)) < lowest:
                lowest, score = loss, evaluate(task, *run, task.test)
        elif task.validation is None and step == steps:
            score = evaluate(task, *run, task.test)
    return score
