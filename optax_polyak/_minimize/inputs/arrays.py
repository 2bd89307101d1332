"""Host arrays and pandas objects on their way to the device, with no value changed."""

import sys
from typing import Any

import jax
import numpy as np

_ALIGNMENT = 64  # bytes, at which the CPU backend takes a buffer over with no second copy
# The share of a column's spread that an integer may lose by becoming a float32.
_MAX_ROUNDING = 1e-4


def is_a(leaf: Any, library: str, kind: str) -> bool:
    """It imports nothing, since whoever has an object of a library has imported that."""
    return library in sys.modules and isinstance(leaf, getattr(sys.modules[library], kind))


def _from_series(column: Any, name: str) -> np.ndarray:
    if column.name is not None:
        name = f"Column {column.name!r} of {name}"
    if blanks := int(column.isna().sum()):
        raise ValueError(
            f"{name} is blank in {blanks} of its rows: drop them with dropna(), or fill "
            "them with fillna()."
        )
    values = np.asarray(column.infer_objects())
    if values.dtype == object:  # how older versions give their nullable types
        values = np.array(values.tolist())
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} holds {column.dtype}, not numbers: encode it, as pandas.get_dummies "
            "does, or drop it."
        )
    return values


def would_wrap(values: np.ndarray) -> bool:
    """Whether these are integers that JAX's present integer type cannot hold."""
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if values.dtype.kind not in "iu" or dtype == values.dtype or not values.size:
        return False
    return bool(values.min() < np.iinfo(dtype).min or values.max() > np.iinfo(dtype).max)


class Converter:
    """Makes numeric arrays, and remembers which held integers and now hold floats."""

    def __init__(self) -> None:
        self.floated: list[str] = []

    @staticmethod
    def refusal(name: str, reason: str) -> ValueError:
        return ValueError(
            f"{name} holds integers beyond 32 bits, {reason}: subtract an offset, turn "
            "identifiers into codes from 0, or turn on jax_enable_x64."
        )

    def unwrapped(self, values: np.ndarray, name: str) -> np.ndarray:
        if not would_wrap(values):
            return values
        floats, exact = values.astype(np.float32), values.astype(float)
        axis = 0 if values.ndim else None
        scale = np.where(np.ptp(values, axis) > 0, exact.std(axis), abs(exact).max(axis))
        if (abs(floats - exact) > _MAX_ROUNDING * scale).any():
            raise self.refusal(name, "whose differences float32 would lose")
        self.floated.append(name)
        return floats

    def columns(self, frame: Any, name: str) -> list[np.ndarray]:
        return [
            self.unwrapped(_from_series(column, name), f"Column {label!r} of {name}")
            for label, column in frame.items()
        ]

    def array(self, leaf: Any, name: str) -> jax.Array:
        if isinstance(leaf, jax.Array):
            return leaf
        if is_a(leaf, "pandas", "DataFrame"):
            leaf = np.array(self.columns(leaf, name)).T
        elif is_a(leaf, "pandas", "Series"):
            leaf = _from_series(leaf, name)
        values = np.asarray(leaf)
        if not (jax.dtypes.issubdtype(values.dtype, np.number) or values.dtype == bool):
            raise TypeError(
                f"{name} is a {type(leaf).__name__} that is not all numbers: encode it "
                "as a numeric array or a SciPy sparse matrix."
            )
        return to_device(self.unwrapped(values, name))


def to_device(values: np.ndarray) -> jax.Array:
    """On a CPU, NumPy fills a large buffer about four times as fast as XLA does."""
    if jax.default_backend() != "cpu":
        return jax.device_put(values)
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    size = values.size * dtype.itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    aligned = buffer[start : start + size].view(dtype).reshape(values.shape)
    aligned[...] = values
    return jax.device_put(aligned)
