"""What a task is, and the loop that trains one."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

Tree = Any
Arrays = tuple[Any, ...]
Loss = Callable[[Tree, Arrays, jax.Array], jax.Array]
# An optimizer from the number of steps and a setting. Both are traced, so that a search
# compiles once.
Factory = Callable[[Any, Any], optax.GradientTransformation]


@dataclass(frozen=True, eq=False)
class Task:
    init: Callable[[jax.Array], Tree]
    loss: Loss
    train: Arrays
    test: Arrays
    batch_size: int
    steps: int
    pretrained: bool = False


def from_module(
    module: nn.Module, train: Arrays, test: Arrays, batch_size: int, steps: int
) -> Task:
    """A task from a module that maps a key and a batch's arrays to their loss."""

    def init(key: jax.Array) -> Tree:
        return module.init(key, key, *(a[:2] for a in train))

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return module.apply(params, key, *batch)

    return Task(init, loss, *jax.device_put((train, test)), batch_size, steps)


def split(arrays: Arrays, num_test: int) -> tuple[Arrays, Arrays]:
    order = np.random.default_rng(0).permutation(len(arrays[0]))
    train, test = order[num_test:], order[:num_test]
    return tuple(a[train] for a in arrays), tuple(a[test] for a in arrays)


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


@functools.cache
def _model(task: Task) -> tuple[Any, Any, Any]:
    def value_and_grad(params: Tree, data: Arrays, rows: jax.Array, seed: int) -> Any:
        batch = tuple(a[rows] for a in data)
        return jax.value_and_grad(task.loss)(params, batch, jax.random.key(seed))

    return jax.jit(task.init), jax.jit(value_and_grad), jax.jit(task.loss)


@functools.cache
def _optimizer(factory: Factory) -> tuple[Any, Any]:
    def update(made: Any, params: Tree, state: Any, value: jax.Array, grads: Tree) -> Any:
        optimizer = optax.with_extra_args_support(factory(*made))
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    init = jax.jit(lambda made, params: factory(*made).init(params))
    return init, jax.jit(update, donate_argnums=(1, 2))


def iterates(
    task: Task, factory: Factory, steps: int, setting: Any, seed: int
) -> Iterator[tuple[Tree, Any]]:
    """Parameters and state after each step. A seed fixes the start and the batches."""
    init_params, value_and_grad, _ = _model(task)
    init_state, update = _optimizer(factory)
    made = jax.device_put((steps, setting))
    params = init_params(jax.random.key(seed))
    state = init_state(made, params)
    rng, size = np.random.default_rng(seed), len(task.train[0])
    epochs = range(1 + steps * task.batch_size // size)
    order = np.concatenate([rng.permutation(size) for _ in epochs]).astype(np.int32)
    for rows in order[: steps * task.batch_size].reshape(steps, -1):
        value, grads = value_and_grad(params, task.train, rows, int(rng.integers(2**31)))
        params, state = update(made, params, state, value, grads)
        yield params, state


def held_out_loss(task: Task, params: Tree, state: Any) -> float:
    """At the weights that the optimizer asks to be evaluated; infinite if it diverged."""
    if isinstance(state, tuple) and isinstance(state[-1], optax.contrib.ScheduleFreeState):
        params = optax.contrib.schedule_free_eval_params(state[-1], params)
    loss = float(_model(task)[2](params, task.test, jax.random.key(0)))
    return loss if np.isfinite(loss) else np.inf
