"""From the state of `auto_adamw` in format 2 (commit ac585cf) to that of format 4.

It was a chain's tuple, with the typical norm at 0, the moments at 1, the leaves' sizes at 4
and the step size at 5. The moments of a matrix were in bases of its rows and its columns,
each a stack of unitary blocks.
"""

from typing import Any

import jax
import numpy as np

from optax_polyak._heuristics.auto_adamw.matrices import matrix_shape
from optax_polyak._heuristics.auto_adamw.step_size import StepSize
from optax_polyak._migration.paths import Leaves, Path, below, by_path, mismatch


def _multiply(factors: list[Any], leaf: np.ndarray) -> np.ndarray:
    """A·X·Bᵀ for block-diagonal A and B, which leave any rows after their blocks alone."""
    matrix = leaf.reshape(matrix_shape(leaf))
    for blocks in factors:
        if blocks is not None:
            count, size, _ = blocks.shape
            product = blocks @ matrix[: count * size].reshape(count, size, -1)
            matrix = np.concatenate([*product, matrix[count * size :]])
        matrix = matrix.T
    return matrix.reshape(leaf.shape)


def _step_size(count: int, gap: float, slope: float) -> StepSize:
    """Format 2 took the share √(ratio/prior) of the prior, and at least a twentieth."""
    first: Any = StepSize.first(float)
    if count == 0:
        return first
    ratio, largest_prior = gap / slope / 5 if slope else 0, 2 / max(count, 400) ** 0.5
    share = np.array(-max(ratio, largest_prior / 20**2))
    # As for a pretrained model, the step size is not to be lengthened.
    return first._replace(share=share, is_pretrained=np.array(True))


def _convert(like: Leaves, stored: Leaves, root: Path) -> Leaves:
    """The leaves of format 4's state at `root`, by their paths from there."""

    def old(*path: str) -> np.ndarray:
        if root + path not in stored:
            raise mismatch(root + path, "the stored state has no such array")
        return np.asarray(stored[root + path])

    leaves, moments = below(like, (*root, "mean")), {}
    for path in below(stored, (*root, "1", "mean")):
        if path not in leaves:
            raise mismatch((*root, "1", "mean", *path), "`like` has no such parameter")
    for index, path in enumerate(leaves):
        sides = (("1", "bases", str(index), side) for side in "01")
        bases = [old(*side) if root + side in stored else None for side in sides]
        moments["mean", *path] = _multiply(bases, old("1", "mean", *path))
        # This is exact if the gradient's coordinates in the bases are uncorrelated.
        squares = jax.tree.map(lambda blocks: abs(blocks) ** 2, bases)
        moments["mean_square", *path] = _multiply(squares, old("1", "mean_square", *path))
    count, norm = old("1", "num_steps"), old("0", "size")
    units = np.array([old("4", "sizes", *path) for path in leaves])
    fields: dict[str, Any] = {
        "num_steps": count,
        "num_skipped": old("5", "num_skipped"),
        "learning_rate": old("5", "learning_rate"),
        "norms": {"typical": norm, "rms": norm, "excess": np.zeros(())},
        "units": {
            "first": units,
            "growth": np.ones_like(units),
            "kept": np.zeros_like(units),
        },
        "step_size": _step_size(
            int(count), float(old("5", "gap")), float(old("5", "slope", "size"))
        ),
    }
    return by_path(fields) | moments


def _injected_settings(like: Leaves, stored: Leaves, wrapper: Path) -> Leaves:
    """What `optax.inject_hyperparams` now stores besides, for the settings added since."""
    added = {}
    for name in ("step_scale", "momentum"):
        if (path := (*wrapper, "hyperparams", name)) in like:
            if not isinstance(like[path], jax.ShapeDtypeStruct):
                added[path] = like[path]
            elif name == "step_scale":
                added[path] = 1.0
        if (path := (*wrapper, "hyperparams_states", name, "count")) in like:
            added[path] = stored.get((*wrapper, "count"), like[path])
    return added


def upgrade(like: Leaves, stored: Leaves) -> Leaves:
    """`stored`, converted wherever it has format 2's state and `like` has today's."""
    for root in (p[:-2] for p in like if p[-2:] == ("step_size", "num_backoffs")):
        if (*root, "1", "num_steps") in stored:
            new = {root + path: x for path, x in _convert(like, stored, root).items()}
            others = {p: x for p, x in stored.items() if p[: len(root)] != root}
            stored = _injected_settings(like, stored, root[:-1]) | others | new
    return stored
