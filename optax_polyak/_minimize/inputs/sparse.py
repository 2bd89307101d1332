"""SciPy sparse matrices inside a compiled loop, where every shape must be fixed.

Each row is cut into segments of one small width, so padding costs less than a segment
a row. A run of consecutive rows is then one slice, as long as the longest such run.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_polyak._minimize.inputs.arrays import to_device

_WIDTHS = (16, 8, 4, 2, 1)  # wider is faster
_MAX_PADDING = 1.5  # stored entries for each non-zero


def is_sparse(leaf: Any) -> bool:
    """Without importing SciPy: whoever has a sparse matrix has imported it."""
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and scipy_sparse.issparse(leaf)


def to_csr(matrix: Any, convert: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The matrix by rows, with its values passed through `convert`."""
    if matrix.ndim != 2:
        raise ValueError("A sparse leaf of `data` must be a matrix: reshape it to 2-D.")
    matrix = matrix.tocsr()
    return matrix.astype(convert(matrix.data).dtype, copy=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseBatch:
    """What the loss gets for a sparse leaf: it has `@`, `shape` and `toarray()`."""

    values: jax.Array  # segments × width
    columns: jax.Array
    rows: jax.Array  # of each segment; those past the batch are ignored
    shape: tuple[int, int] = jax.tree.static()

    def __matmul__(self, other: Any) -> jax.Array:
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise ValueError(
                f"A sparse batch of shape {self.shape} cannot multiply an array of shape "
                f"{other.shape}: it needs a vector or matrix of {self.shape[1]} rows."
            )
        picked = other.at[self.columns].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        values = self.values if other.ndim == 1 else self.values[..., None]
        return jax.ops.segment_sum(
            (values * picked).sum(axis=1), self.rows, self.shape[0], indices_are_sorted=True
        )

    dot = __matmul__

    def __len__(self) -> int:
        return self.shape[0]

    def toarray(self) -> jax.Array:
        dense = jnp.zeros(self.shape, self.values.dtype)
        return dense.at[self.rows[:, None], self.columns].add(self.values, mode="drop")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedMatrix:
    values: jax.Array
    columns: jax.Array
    rows: jax.Array
    first_segments: jax.Array  # of each row
    num_columns: int = jax.tree.static()
    # For each number of rows that can be taken, the segments that they need at most.
    budgets: tuple[tuple[int, int], ...] = jax.tree.static()

    def whole(self, num_rows: int) -> SparseBatch:
        return SparseBatch(
            self.values, self.columns, self.rows, (num_rows, self.num_columns)
        )

    def example(self, size: int, is_whole: bool) -> SparseBatch:
        """The shapes of `whole` or of `take`."""
        length = len(self.rows) if is_whole else dict(self.budgets)[size]
        parts: list[Any] = [
            jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype)
            for x in (self.values, self.columns, self.rows)
        ]
        return SparseBatch(parts[0], parts[1], parts[2], (size, self.num_columns))

    def take(self, start: Any, size: int) -> SparseBatch:
        values, columns, rows = (
            jax.lax.dynamic_slice_in_dim(
                x, self.first_segments[start], dict(self.budgets)[size]
            )
            for x in (self.values, self.columns, self.rows)
        )
        rows -= jnp.asarray(start, rows.dtype)
        return SparseBatch(values, columns, rows, (size, self.num_columns))


def pack(matrix: Any, order: np.ndarray, sizes: Iterable[int]) -> PackedMatrix:
    """Stores matrix[order], to be taken in runs of any of these sizes."""
    matrix = matrix[order]
    lengths = np.diff(matrix.indptr)
    width = next(
        w for w in _WIDTHS if w * (-(-lengths // w)).sum() <= _MAX_PADDING * matrix.nnz
    )
    counts = -(-lengths // width)
    first = np.concatenate([[0], np.cumsum(counts)])
    budgets = {s: max(int((first[s:] - first[:-s]).max()), 1) for s in sorted(sizes) if s}
    # The last run's slice must not be clamped, so the arrays are padded at the end.
    total = first[-1] + max(budgets.values(), default=0)

    dtype = jax.dtypes.canonicalize_dtype(matrix.dtype)
    values, columns = np.zeros(total * width, dtype), np.zeros(total * width, np.int32)
    places = np.repeat(first[:-1] * width - matrix.indptr[:-1], lengths)
    places += np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
    values[places], columns[places] = matrix.data, matrix.indices
    rows = np.repeat(np.arange(len(order) + 1), np.append(counts, total - first[-1]))
    return PackedMatrix(
        to_device(values.reshape(total, width)),
        to_device(columns.reshape(total, width)),
        to_device(rows.astype(np.int32)),
        to_device(first.astype(np.int32)),
        matrix.shape[1],
        tuple(budgets.items()),
    )
