"""The user's data on the device: batches, and chunks for a pass over all of it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.trees import Tree
from optax_polyak._minimize.inputs.arrays import to_device
from optax_polyak._minimize.inputs.sparse import PackedMatrix, SparseBatch, is_sparse, pack
from optax_polyak._wrappers.chunked_gradients import count_rows, mean_over_chunks

NUM_GROUPS = 16  # of rows, whose gradients show how much the rows disagree
_CHUNK_ENTRIES = 2**18  # about a megabyte, so a gradient's second read comes from cache
_MAX_CHUNK_ROWS = 8192
# Up to here 32 random bits modulo n are uniform to 1e-4, at a third of `randint`'s cost.
_MAX_ROWS_FOR_MODULO = 400_000


def _is_packed(leaf: Any) -> bool:
    return isinstance(leaf, PackedMatrix)


def rows_in(batch: Tree) -> int:
    return len(jax.tree.leaves(batch, is_leaf=lambda x: isinstance(x, SparseBatch))[0])


def _gather(x: jax.Array, rows: jax.Array) -> jax.Array:
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dataset:
    """Rows come as runs of one fixed circular shuffle, `order`, or drawn one by one."""

    leaves: Tree
    order: jax.Array
    num_rows: int = jax.tree.static()
    batch_size: int = jax.tree.static()
    chunk_size: int = jax.tree.static()
    group_size: int = jax.tree.static()
    num_shards: int = jax.tree.static()
    row_entries: int = jax.tree.static()  # to the nearest power of 2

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

    def example(self, size: int) -> Tree:
        """The shapes of that many rows."""
        return self._map(
            lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype),
            lambda x: x.example(size, is_whole=size == self.num_rows),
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
        """Consecutive runs from the row `first` on, wrapping around at the end."""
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

    def _division(self, chunk_size: int) -> tuple[int, int, int]:
        """The number of shards, and the rows of each and of its chunks."""
        shards = 1 if chunk_size == self.num_rows else self.num_shards
        return shards, self.num_rows // shards, -(-chunk_size // shards)

    def mean(self, evaluate: Callable[[Tree], Tree], chunk_size: int | None = None) -> Tree:
        """The mean of evaluate(rows) over all the data, a chunk at a time."""
        _, length, size = self._division(chunk_size := chunk_size or self.chunk_size)
        take = self.run if self.is_sparse or chunk_size == self.num_rows else self._stripe
        return mean_over_chunks(evaluate, take, length, size)

    def chunk_rows(self, chunk_size: int) -> set[int]:
        """The numbers of rows that `mean` evaluates at once."""
        shards, length, size = self._division(chunk_size)
        return {shards * min(size, length), shards * (length % size)} - {0}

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
    # A chunk is also large enough that its pass over the parameters is a small cost.
    chunk_rows = int(max(_CHUNK_ENTRIES, 4 * num_params) / row_entries)
    chunk_size = max(min(chunk_rows, _MAX_CHUNK_ROWS), batch_size)
    group_size = max(min(batch_size, n // NUM_GROUPS), 1)

    has_sparse = any(map(is_sparse, leaves))
    num_shards = 1 if has_sparse else max(map(_num_shards, leaves))
    dataset = Dataset(
        leaves=data,
        order=to_device(order),
        num_rows=n,
        batch_size=batch_size,
        chunk_size=min(chunk_size * num_shards, n),
        group_size=group_size,
        num_shards=num_shards,
        row_entries=2 ** round(math.log2(row_entries)),
    )
    runs = {batch_size, group_size} | dataset.chunk_rows(dataset.chunk_size)
    runs |= dataset.chunk_rows(_half(n)) if dataset.chunk_size == n else set()
    packed = jax.tree.map(lambda x: pack(x, order, runs) if is_sparse(x) else x, data)
    return dataclasses.replace(dataset, leaves=packed)
