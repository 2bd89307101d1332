"""What a task is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

Tree = Any
Arrays = tuple[Any, ...]
Loss = Callable[[Tree, Arrays, jax.Array], jax.Array]


@dataclass(frozen=True, eq=False)
class Task:
    init: Callable[[jax.Array], Tree]
    # In a game, each player's loss. The parameters are then a list, with a tree for each.
    loss: Loss | list[Loss]
    train: Arrays
    test: Arrays
    batch_size: int
    steps: int
    score: Loss | None = None  # on `test`, if that is not the loss; lower is better
    validation: Arrays | None = None  # for early stopping
    first_rate: float = 0.01  # where the search for Adam's rate starts


def from_module(
    module: nn.Module, train: Arrays, test: Arrays, batch_size: int, steps: int, **more: Any
) -> Task:
    """A task from a module that maps a key and a batch's arrays to their loss."""

    def init(key: jax.Array) -> Tree:
        return module.init(key, key, *(a[:2] for a in train))

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return module.apply(params, key, *batch)

    return Task(init, loss, *jax.device_put((train, test)), batch_size, steps, **more)


def split(arrays: Arrays, num_test: int) -> tuple[Arrays, Arrays]:
    order = np.random.default_rng(0).permutation(len(arrays[0]))
    train, test = order[num_test:], order[:num_test]
    return tuple(a[train] for a in arrays), tuple(a[test] for a in arrays)


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def mlp(x: jax.Array, widths: list[int], activation: Callable[..., Any]) -> jax.Array:
    """Inside a compact module. The last layer is linear."""
    for width in widths[:-1]:
        x = activation(nn.Dense(width)(x))
    return nn.Dense(widths[-1])(x)
