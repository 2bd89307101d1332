"""The user's data on the device: batches, and chunks for a pass over all of it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.trees import Tree, cast_like
from optax_polyak._minimize.inputs.arrays import to_device
from optax_polyak._minimize.inputs.sparse import PackedMatrix, is_sparse, pack
from optax_polyak._transforms.chunked_gradients import (
    Loss,
    count_rows,
    mean_over_chunks,
    value_and_grad,
)

NUM_GROUPS = 16  # of rows, whose gradients show how much the rows disagree
_CHUNK_ENTRIES = 2**18  # about a megabyte, so a gradient's second read comes from cache
_MAX_CHUNK_ROWS = 8192
_LIGHT_STEP_ENTRIES = 2**18  # up to here, threads cost a step more than they save
# Up to here 32 random bits modulo n are uniform to 1e-4, at a third of `randint`'s cost.
_MAX_ROWS_FOR_MODULO = 400_000


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


def _is_packed(leaf: Any) -> bool:
    return isinstance(leaf, PackedMatrix)


def _gather(x: jax.Array, rows: jax.Array) -> jax.Array:
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dataset:
    """Rows come as runs of one fixed circular shuffle, `order`, or drawn one by one."""

    leaves: Tree
    order: jax.Array
    num_rows: int = _static()
    batch_size: int = _static()
    chunk_size: int = _static()
    group_size: int = _static()
    num_shards: int = _static()
    row_entries: int = _static()  # to the nearest power of 2
    has_light_steps: bool = _static()  # too light to gain from threads

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.num_rows / self.batch_size)

    @property
    def is_sparse(self) -> bool:
        return any(map(_is_packed, jax.tree.leaves(self.leaves, is_leaf=_is_packed)))

    def _map(self, dense: Callable[..., Any], packed: Callable[..., Any]) -> Tree:
        return jax.tree.map(
            lambda x: packed(x) if _is_packed(x) else dense(x),
            self.leaves,
            is_leaf=_is_packed,
        )

    def example(self) -> Tree:
        """The shapes of a batch."""
        return self._map(
            lambda x: jax.ShapeDtypeStruct((self.batch_size, *x.shape[1:]), x.dtype),
            lambda x: x.example(self.batch_size),
        )

    def run(self, start: Any, size: int) -> Tree:
        """That many rows of the shuffle, from `start` on, which is below `num_rows`."""
        if size == self.num_rows:
            rows = self.order[:size]
            if not self.is_sparse:
                return self.leaves
            return self._map(lambda x: _gather(x, rows), lambda x: x.whole(size))
        rows = jax.lax.dynamic_slice_in_dim(self.order, start, size)
        return self._map(lambda x: _gather(x, rows), lambda x: x.take(start, size))

    def nth_run(self, first: Any, index: Any, size: int) -> Tree:
        """Consecutive runs from the row `first` on, around the circle."""
        start = jax.lax.rem(first + jnp.int32(index) * size, np.int32(self.num_rows))
        return self.run(start, size)

    def draw(self, key: jax.Array) -> jax.Array:
        """What `batch` needs for each step of an epoch of independent batches."""
        shape = (self.steps_per_epoch, *(() if self.is_sparse else (self.batch_size,)))
        if self.num_rows > _MAX_ROWS_FOR_MODULO:
            return jax.random.randint(key, shape, 0, self.num_rows, jnp.int32)
        bits = jax.random.bits(key, shape, jnp.uint32)
        return jax.lax.rem(bits, np.uint32(self.num_rows)).astype(jnp.int32)

    def batch(self, drawn: jax.Array) -> Tree:
        if self.is_sparse or self.batch_size == self.num_rows:
            return self.run(drawn, self.batch_size)
        return jax.tree.map(lambda x: _gather(x, drawn), self.leaves)

    def mean(self, evaluate: Callable[[Tree], Tree], chunk_size: int | None = None) -> Tree:
        """The mean of evaluate(rows) over all the data, a chunk at a time."""
        size = chunk_size or self.chunk_size
        if self.is_sparse or size == self.num_rows:
            return mean_over_chunks(evaluate, self.run, self.num_rows, size)
        length, size = self.num_rows // self.num_shards, -(-size // self.num_shards)
        return mean_over_chunks(evaluate, self._stripe, length, size)

    def value_and_grad(
        self, loss: Loss, params: Tree, chunk_size: int | None = None
    ) -> tuple[jax.Array, Tree]:
        value, grad = self.mean(functools.partial(value_and_grad(loss), params), chunk_size)
        return value, cast_like(grad, params)

    def _stripe(self, start: Any, size: int) -> Tree:
        """The same rows of every shard, so that no data crosses between devices."""

        def take(x: jax.Array) -> jax.Array:
            shards = x.reshape(self.num_shards, len(x) // self.num_shards, *x.shape[1:])
            rows = jax.lax.dynamic_slice_in_dim(shards, start, size, axis=1)
            return rows.reshape(self.num_shards * size, *x.shape[1:])

        return jax.tree.map(take, self.leaves)

    def other_chunk_size(self, max_rows: int) -> int:
        """Of another division of the rows: all at once if they fit, or else halves."""
        if self.batch_size == self.num_rows:
            return self.num_rows
        if self.chunk_size == self.num_rows:
            return _half(self.num_rows)
        if self.is_sparse or max_rows >= self.num_rows:
            return self.num_rows
        return max_rows if max_rows > 2 * self.chunk_size else _half(self.chunk_size)


def _half(size: int) -> int:
    return -(-size // 2)


def default_batch_size(num_rows: int, row_entries: float, num_params: int) -> int:
    """About √n, where a step's fixed cost balances the progress that more steps bring.

    A batch also holds as many entries as there are parameters, which every step passes
    over. An epoch keeps about 32 steps or more.
    """
    size = max(1.25 * math.sqrt(num_rows), num_params / row_entries)
    return 2 ** max(round(math.log2(min(size, num_rows / 32))), 0)


@functools.lru_cache(maxsize=1)
def _shuffle(num_rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(num_rows).astype(np.int32)


def _num_shards(x: jax.Array) -> int:
    if isinstance(x, jax.core.Tracer):
        return 1
    return len(x) // x.sharding.shard_shape(x.shape)[0]


def prepare(
    data: Tree, choose_batch_size: Callable[[int, float], int], num_params: int
) -> Dataset:
    """`data` holds arrays on the device and sparse matrices by rows."""
    n, leaves = count_rows(data), jax.tree.leaves(data)
    row_entries = max(sum(x.size for x in leaves) / n, 1)
    batch_size = min(choose_batch_size(n, row_entries), n)
    order = np.concatenate([_shuffle(n), _shuffle(n)[: batch_size - 1]])
    # A chunk also outweighs the pass over the parameters that it costs.
    chunk_rows = int(max(_CHUNK_ENTRIES, 4 * num_params) / row_entries)
    chunk_size = max(min(chunk_rows, _MAX_CHUNK_ROWS), batch_size)
    group_size = max(min(batch_size, n // NUM_GROUPS), 1)

    if any(map(is_sparse, leaves)):
        num_shards, chunk_size = 1, min(chunk_size, n)
        runs = {batch_size, chunk_size, n % chunk_size, group_size}
        runs |= {_half(n), n // 2} if chunk_size == n else set()
        data = jax.tree.map(lambda x: pack(x, order, runs) if is_sparse(x) else x, data)
    else:
        num_shards = max(map(_num_shards, leaves))
        chunk_size = min(chunk_size * num_shards, n)
    is_light = batch_size * row_entries + num_params <= _LIGHT_STEP_ENTRIES
    sizes = (
        n,
        batch_size,
        chunk_size,
        group_size,
        num_shards,
        2 ** round(math.log2(row_entries)),
    )
    return Dataset(data, to_device(order), *sizes, is_light)
