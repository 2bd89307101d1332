"""The problem as the compiled code sees it: a function of one real vector."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.scalars import positive_or
from optax_polyak._base.trees import Tree
from optax_polyak._minimize.inputs.dataset import Dataset, rows_in
from optax_polyak._minimize.inputs.loss import BoundLoss
from optax_polyak._minimize.nonsmooth import Term
from optax_polyak._minimize.tracing.fingerprint import largest_array
from optax_polyak._minimize.tracing.programs import Program, Trace
from optax_polyak._minimize.vectors import Layout, Point, shapes_of

# Up to here the Hessian is held whole. Beyond, its eigenvectors cost more than they save.
_MAX_DENSE = 512
_MAX_ENTRIES = 2**26  # of an array that the loss makes for many rows or directions at once
_NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    data: Dataset
    term: Term
    # For each number of rows that the loss is given at once.
    gradients: dict[int, Program]  # (x, batch) -> value, gradient
    products: dict[int, Program]  # (x, batch, v) -> Hessian times v, if the loss has one
    layout: Layout = jax.tree.static()
    max_rows: int = jax.tree.static()  # that the loss may see at once

    @property
    def has_dense_hessian(self) -> bool:
        return self.layout.size <= _MAX_DENSE

    def value_and_grad(self, x: jax.Array, batch: Tree) -> tuple[jax.Array, jax.Array]:
        return self.gradients[rows_in(batch)](x, batch)

    def grad(self, x: jax.Array, batch: Tree) -> jax.Array:
        return self.value_and_grad(x, batch)[1]

    def evaluate(self, x: jax.Array, chunk_size: int | None = None) -> Point:
        """One pass over all the data."""
        value, grad = self.data.mean(lambda rows: self.value_and_grad(x, rows), chunk_size)
        return Point(x, value.astype(x.dtype) + self.term.value(x), grad)

    def nearest(self, x: jax.Array) -> jax.Array:
        """The nearest point that any constraint allows."""
        return self.layout.flatten(self.term.project(self.layout.unflatten(x)))

    def hessian_products(self, x: jax.Array, vectors: jax.Array, batch: Tree) -> jax.Array:
        """The batch's Hessian times each row of `vectors`."""

        def by_differences(v: jax.Array) -> jax.Array:
            reach = math.cbrt(self.layout.eps) * positive_or(abs(x).max(), 1)
            h = reach / positive_or(abs(v).max(), 1)
            return (self.grad(x + h * v, batch) - self.grad(x - h * v, batch)) / (2 * h)

        if (product := self.products.get(rows_in(batch))) is None:
            return jax.lax.map(by_differences, vectors)
        at_once = max(self.max_rows // (4 * self.data.batch_size), 1)
        if at_once >= len(vectors):
            return jax.vmap(lambda v: product(x, batch, v))(vectors)
        return jax.lax.map(lambda v: product(x, batch, v), vectors, batch_size=at_once)

    def sampled_products(
        self, x: jax.Array, vectors: jax.Array, first_row: jax.Array, num_batches: Any
    ) -> jax.Array:
        """`hessian_products`, averaged over that many consecutive batches."""
        data = self.data
        if data.steps_per_epoch == 1:
            return self.hessian_products(x, vectors, data.run(0, data.num_rows))

        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            batch = data.nth_run(first_row, index, data.batch_size)
            return total + self.hessian_products(x, vectors, batch)

        total = jax.lax.fori_loop(np.int32(0), num_batches, add, jnp.zeros_like(vectors))
        return total / jnp.asarray(num_batches, x.dtype)

    def full_product(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        """The Hessian on all the data times one vector."""
        return self.data.mean(lambda rows: self.hessian_products(x, vector[None], rows)[0])


def _value_and_grad(loss: Callable[..., Any], extras: Tree, x: Any, batch: Tree) -> Any:
    return jax.value_and_grad(loss, argnums=1)(extras, x, batch)


def _product(loss: Callable[..., Any], extras: Tree, x: Any, batch: Tree, v: Any) -> Any:
    """In reverse mode twice, which unlike forward mode also goes through `custom_vjp`."""
    pull_back = jax.vjp(lambda x: jax.grad(loss, argnums=1)(extras, x, batch), x)[1]
    return jax.vmap(pull_back)(v[None])[0][0]  # so that a lack of `vmap` fails here too


def trace_problem(
    loss: BoundLoss, data: Dataset, term: Term, layout: Layout, needs_model: bool
) -> Problem:
    """Traces the loss and its derivatives, for every batch shape that the run can use.

    Without `needs_model`, that is only the passes over all the data.
    """
    x, extras = jax.ShapeDtypeStruct((layout.size,), layout.dtype), shapes_of(loss.extras)

    def flat_loss(extras: Tree, x: jax.Array, batch: Tree) -> jax.Array:
        return loss.call(extras, layout.unflatten(x), batch)

    @functools.cache
    def trace(rows: int) -> Trace:
        return Trace(flat_loss, extras, x, data.example(rows))

    def derive(derivative: Any, sizes: set[int], *more: Any) -> dict[int, Program]:
        return {
            n: trace(n)
            .derive(derivative, extras, x, data.example(n), *more)
            .bind(loss.extras)
            for n in sizes
        }

    chunks = data.chunk_rows(data.chunk_size)
    if not needs_model:
        return Problem(
            data, term, derive(_value_and_grad, chunks), {}, layout, data.num_rows
        )

    batch = {data.batch_size}
    entries_per_row = largest_array(trace(data.batch_size).jaxpr) / data.batch_size
    max_rows = int(_MAX_ENTRIES / entries_per_row)
    try:
        trace(data.group_size)
    except (TypeError, ValueError):  # this loss takes all the rows or none
        if data.steps_per_epoch > 1:
            raise
        data = dataclasses.replace(data, group_size=data.num_rows)
    others = data.chunk_rows(data.other_chunk_size(max_rows))
    gradients = derive(_value_and_grad, batch | chunks | others | {data.group_size})
    try:
        products = derive(
            _product, batch | (chunks if layout.size > _MAX_DENSE else set()), x
        )
    except _NO_DERIVATIVE:
        products = {}
    return Problem(data, term, gradients, products, layout, max_rows)
