"""The user's data on the device: random batches, and chunks for the full gradient."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._base.trees import Tree
from optax_polyak._minimize.sparse import PackedMatrix, is_sparse, pack
from optax_polyak._transforms.chunked_gradients import Loss, count_rows, mean_over_chunks

_CHUNK_ENTRIES = 2**18  # about a megabyte, so a gradient's second read comes from cache
_MAX_CHUNK_ROWS = 8192
_LIGHT_STEP_ENTRIES = 2**18  # up to here, threads cost a step more than they save
_SMALL_DATA_ENTRIES = 2**18  # up to here, compiling takes longer than solving
# Up to here 32 random bits modulo n are uniform to 1e-4, at a third of `randint`'s cost.
_MAX_ROWS_FOR_MODULO = 400_000


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dataset:
    """Dense rows are drawn independently. With a sparse leaf, a batch is a random run
    of one fixed circular shuffle, `order`. Either way all rows are equally likely."""

    leaves: Tree
    order: jax.Array | None
    num_rows: int = _static()
    batch_size: int = _static()
    chunk_size: int = _static()
    num_shards: int = _static()
    is_small: bool = _static()  # dense, and quicker to solve than to compile for
    has_light_steps: bool = _static()  # too light to gain from threads

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.num_rows / self.batch_size)

    def draw(self, key: jax.Array) -> jax.Array:
        """What `batch` needs for each step of an epoch."""
        rows = (self.batch_size,) if self.order is None else ()
        shape = (self.steps_per_epoch, *rows)
        if self.num_rows > _MAX_ROWS_FOR_MODULO:
            return jax.random.randint(key, shape, 0, self.num_rows, jnp.int32)
        bits = jax.random.bits(key, shape, jnp.uint32)
        return jax.lax.rem(bits, np.uint32(self.num_rows)).astype(jnp.int32)

    def batch(self, drawn: jax.Array) -> Tree:
        if self.order is not None:
            return self._run(drawn, self.batch_size)
        if self.batch_size == self.num_rows:
            return self.leaves
        return jax.tree.map(lambda x: _gather(x, drawn), self.leaves)

    def value_and_grad(self, loss: Loss, params: Tree) -> tuple[jax.Array, Tree]:
        if self.order is not None:
            return mean_over_chunks(loss, params, self._run, self.num_rows, self.chunk_size)
        length = self.num_rows // self.num_shards
        return mean_over_chunks(loss, params, self._stripe, length, self.chunk_size)

    def _run(self, start: Any, size: int) -> Tree:
        assert self.order is not None
        rows = jax.lax.dynamic_slice_in_dim(self.order, start, size)
        return jax.tree.map(
            lambda x: (
                x.take(start, size) if isinstance(x, PackedMatrix) else _gather(x, rows)
            ),
            self.leaves,
            is_leaf=lambda x: isinstance(x, PackedMatrix),
        )

    def _stripe(self, start: Any, size: int) -> Tree:
        """The same rows of every shard, so that no data crosses between devices."""

        def take(x: jax.Array) -> jax.Array:
            shards = x.reshape(self.num_shards, len(x) // self.num_shards, *x.shape[1:])
            rows = jax.lax.dynamic_slice_in_dim(shards, start, size, axis=1)
            return rows.reshape(self.num_shards * size, *x.shape[1:])

        return jax.tree.map(take, self.leaves)


def _gather(x: jax.Array, rows: jax.Array) -> jax.Array:
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _to_device(leaf: Any) -> jax.Array:
    if isinstance(leaf, jax.Array):
        return leaf
    try:
        return jax.device_put(np.asarray(leaf))
    except TypeError:
        raise TypeError(
            f"`data` holds a {type(leaf).__name__} that is not all numbers: encode it as "
            "a numeric array or a SciPy sparse matrix."
        ) from None


def default_batch_size(num_rows: int, row_entries: float, num_params: int) -> int:
    """About √n, where a step's fixed cost balances the progress that more steps bring.

    A batch also holds as many entries as there are parameters, which every step passes
    over. An epoch keeps about 32 steps or more.
    """
    size = max(1.25 * math.sqrt(num_rows), num_params / row_entries)
    return 2 ** max(round(math.log2(min(size, num_rows / 32))), 0)


def prepare(data: Tree, batch_size: int | None, num_params: int) -> Dataset:
    num_rows = count_rows(data)
    data = jax.tree.map(lambda x: x if is_sparse(x) else _to_device(x), data)
    leaves = jax.tree.leaves(data)
    row_entries = max(sum(x.size for x in leaves) / num_rows, 1)
    if batch_size is None:
        batch_size = default_batch_size(num_rows, row_entries, num_params)
    batch_size = min(int(batch_size), num_rows)
    # A chunk also outweighs the pass over the parameters that it costs.
    chunk_rows = max(_CHUNK_ENTRIES, 4 * num_params) / row_entries
    chunk_size = min(max(min(int(chunk_rows), _MAX_CHUNK_ROWS), batch_size), num_rows)

    is_light = batch_size * row_entries + num_params <= _LIGHT_STEP_ENTRIES
    sizes = num_rows, batch_size, chunk_size

    if not any(map(is_sparse, leaves)):
        num_shards = max(num_rows // x.sharding.shard_shape(x.shape)[0] for x in leaves)
        is_small = is_light and num_rows * row_entries <= _SMALL_DATA_ENTRIES
        return Dataset(data, None, *sizes, num_shards, is_small, is_light)
    order = np.random.default_rng(0).permutation(num_rows).astype(np.int32)
    order = np.concatenate([order, order[: batch_size - 1]])
    runs = batch_size, chunk_size, num_rows % chunk_size
    data = jax.tree.map(lambda x: pack(x, order, runs) if is_sparse(x) else x, data)
    return Dataset(data, jax.device_put(order), *sizes, 1, False, is_light)
