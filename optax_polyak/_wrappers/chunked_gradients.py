"""The loss and gradient of many rows, a chunk at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from optax_polyak._base.arguments import real_scalar
from optax_polyak._base.settings import check_settings
from optax_polyak._base.trees import Tree, add_scale, cast_like, scale, widen

Loss = Callable[[Tree, Tree], Any]
ValueAndGrad = Callable[[Tree, Tree], tuple[jax.Array, Tree]]


def count_rows(data: Tree) -> int:
    """The length of the leading axis that the leaves of `data` share."""
    shapes = {
        f"data{jax.tree_util.keystr(path)}": np.shape(leaf)
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    for name, shape in shapes.items():
        if not shape:
            raise ValueError(
                f"{name} is a scalar, but each leaf needs one row for each example: "
                "turn lists into arrays, and keep constants in the loss."
            )
    lengths = {shape[0] for shape in shapes.values()}
    if len(lengths) > 1:
        found = ", ".join(f"{name} has {shape[0]}" for name, shape in shapes.items())
        raise ValueError(
            f"The leaves of `data` must have the same length, but {found} rows: put the "
            "examples on the leading axis of each."
        )
    if not any(lengths):
        raise ValueError("`data` is empty: pass at least one example.")
    return lengths.pop()


def value_and_grad(loss: Loss) -> ValueAndGrad:
    """As JAX's, with a clear error for a non-scalar and complex gradients conjugated."""

    def evaluate(params: Tree, batch: Tree) -> tuple[jax.Array, Tree]:
        value, grad = jax.value_and_grad(
            lambda p: real_scalar(loss(p, batch), "The result of `loss`")
        )(params)
        return value, optax.tree.conj(grad)

    return evaluate


def mean_over_chunks(
    evaluate: Callable[[Tree], Tree],
    take: Callable[[Any, int], Tree],
    length: int,
    size: int,
) -> Tree:
    """Averages over take(start, size) for consecutive chunks, in float32 or wider."""
    if length <= size:
        return evaluate(take(0, length))
    num_whole, remainder = divmod(length, size)

    def add(total: Any, start: Any, rows: int) -> Any:
        return add_scale(total, rows / length, evaluate(take(start, rows)))

    if remainder:
        total = scale(remainder / length, evaluate(take(length - remainder, remainder)))
    else:
        total = widen(
            optax.tree.zeros_like(jax.eval_shape(lambda: evaluate(take(0, size))))
        )
    return jax.lax.fori_loop(0, num_whole, lambda i, t: add(t, i * size, size), total)


def chunked_value_and_grad(loss: Loss, chunk_size: int) -> ValueAndGrad:
    """Computes a mean loss and its gradient a few rows at a time, to bound memory.

    Use it for full gradients and for gradient accumulation. A short last chunk is weighted
    by its number of rows. Complex gradients are conjugated, as `update` expects.

    Args:
        loss: ``loss(params, data)``, a mean over the leading axis of the pytree `data`.
        chunk_size: The number of rows to evaluate at once.

    Returns:
        A function of `params` and `data`, like ``jax.value_and_grad(loss)``.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax_polyak as polyak
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> value, grad = polyak.chunked_value_and_grad(loss, 3)(0.0, jnp.arange(4.0))
        >>> float(value), float(grad)
        (3.5, -3.0)
    """
    check_settings(chunk_size=chunk_size)

    def evaluate(params: Tree, data: Tree) -> tuple[jax.Array, Tree]:
        # Each chunk takes rows from every device's share, so sharded data stays in place.
        length = count_rows(data)
        shares = math.gcd(length, jax.device_count())
        shares = shares if shares <= chunk_size else 1
        split = jax.tree.map(
            lambda x: x.reshape(shares, length // shares, *x.shape[1:]), data
        )

        def take(start: Any, size: int) -> Tree:
            def rows(x: jax.Array) -> jax.Array:
                part = jax.lax.dynamic_slice_in_dim(x, start, size, axis=1)
                return part.reshape(shares * size, *x.shape[2:])

            return jax.tree.map(rows, split)

        on_chunk = functools.partial(value_and_grad(loss), params)
        value, grad = mean_over_chunks(
            on_chunk, take, length // shares, int(chunk_size) // shares
        )
        return value, cast_like(grad, params)

    return evaluate
