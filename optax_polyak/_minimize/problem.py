"""The problem as the compiled code sees it: a function of one real vector."""

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import Tree, scalar_dtype
from optax_polyak._minimize.inputs.dataset import Dataset
from optax_polyak._minimize.inputs.loss import BoundLoss

_MAX_ENTRIES = 2**26  # of an array that the loss makes for many rows or directions at once


@dataclasses.dataclass(frozen=True)
class Task:
    """All that the compiled code depends on, besides shapes."""

    loss: BoundLoss
    # None is the default method. These two are compared through `key`.
    optimizer: optax.GradientTransformation | None = dataclasses.field(compare=False)
    projection: Callable[[Tree], Tree] | None = dataclasses.field(compare=False)
    key: Hashable
    average: bool
    is_judged: bool  # False spares an optimizer with tol=0 the verdict's code


class Inputs(NamedTuple):
    data: Dataset
    extras: Tree
    strengths: list[Any] | None  # of the L1 penalty, for each leaf


class Point(NamedTuple):
    x: jax.Array
    value: jax.Array  # on all the data, with the penalty
    grad: jax.Array  # without the penalty


class Problem:
    def __init__(self, task: Task, inputs: Inputs, like: Tree):
        self.task, self.data, self._extras = task, inputs.data, inputs.extras
        self._leaves, self._structure = jax.tree.flatten(like)
        self.dtype = scalar_dtype(like)
        self.eps = max(float(jnp.finfo(x.dtype).eps) for x in self._leaves)
        self._peak_per_row = task.loss.peak / self.data.batch_size
        self.size = sum(x.size * (1 + jnp.iscomplexobj(x)) for x in self._leaves)
        self.strength = None
        if inputs.strengths is not None:
            shapes = [x.shape for x in self._leaves]
            strength = self.flatten([*map(jnp.broadcast_to, inputs.strengths, shapes)])
            self.strength = jnp.where(strength >= 0, strength, jnp.nan)  # if traced
        # JAX traces and differentiates a jitted function once for each shape.
        self.loss = jax.jit(lambda x, batch: self.tree_loss(self.unflatten(x), batch))

    def in_one_batch(self) -> "Problem":
        """With the loss on all the rows at once, which need then be no mean."""
        whole = copy.copy(self)
        whole.data = dataclasses.replace(self.data, batch_size=self.data.num_rows)
        return whole

    def flatten(self, tree: Tree) -> jax.Array:
        parts = []
        for leaf in jax.tree.leaves(tree):
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in parts])

    def unflatten(self, x: jax.Array) -> Tree:
        leaves, start = [], 0
        for like in self._leaves:
            leaf = x[start : (start := start + like.size)]
            if jnp.iscomplexobj(like):
                leaf = jax.lax.complex(leaf, x[start : (start := start + like.size)])
            leaves.append(leaf.reshape(like.shape).astype(like.dtype))
        return jax.tree.unflatten(self._structure, leaves)

    def rounded(self, x: jax.Array) -> jax.Array:
        """The nearest point that the parameters' own dtypes can hold."""
        return self.flatten(self.unflatten(x))

    def tree_loss(self, params: Tree, batch: Tree) -> jax.Array:
        return self.task.loss.call(params, batch, self._extras)

    def at(self, x: jax.Array, chunk_size: int | None = None) -> Point:
        """One pass over all the data."""
        value, grad = self.data.value_and_grad(self.loss, x, chunk_size)
        value = value.astype(self.dtype)
        if self.strength is not None:
            value += (self.strength * abs(x)).sum()
        return Point(x, value, grad)

    @property
    def max_rows(self) -> int:
        """That the loss may see at once."""
        return int(_MAX_ENTRIES / self._peak_per_row)

    def products(self, x: jax.Array, vectors: jax.Array, batch: Tree) -> jax.Array:
        """The batch's Hessian times each row of `vectors`."""

        def grad(x: jax.Array) -> jax.Array:
            return jax.grad(self.loss)(x, batch)

        at_once = max(self.max_rows // (4 * self.data.batch_size), 1)
        try:
            # Backwards twice, which unlike forward mode also goes through `custom_vjp`.
            pull = jax.vjp(grad, x)[1]
            if at_once >= len(vectors):
                return jax.vmap(pull)(vectors)[0]
            return jax.lax.map(pull, vectors, batch_size=at_once)[0]
        except (TypeError, ValueError, NotImplementedError):  # no second derivative

            def difference(v: jax.Array) -> jax.Array:
                reach = math.cbrt(self.eps) * positive_or(abs(x).max(), 1)
                h = reach / positive_or(abs(v).max(), 1)
                return (grad(x + h * v) - grad(x - h * v)) / (2 * h)

            return jax.lax.map(difference, vectors)

    def mean_products(
        self, x: jax.Array, vectors: jax.Array, first_row: jax.Array, num_batches: Any
    ) -> jax.Array:
        """`products`, averaged over that many consecutive batches."""
        data = self.data
        if data.steps_per_epoch == 1:
            return self.products(x, vectors, data.run(0, data.num_rows))

        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            batch = data.nth_run(first_row, index, data.batch_size)
            return total + self.products(x, vectors, batch)

        total = jax.lax.fori_loop(np.int32(0), num_batches, add, jnp.zeros_like(vectors))
        return total / jnp.asarray(num_batches, self.dtype)

    def full_product(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        """The Hessian on all the data times one vector."""
        return self.data.mean(lambda rows: self.products(x, vector[None], rows)[0])
