"""Running an optimizer on a convex problem, and summarizing such runs."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import optax

import optax_polyak as polyak
from optax_polyak._experiments.problems import Problem
from optax_polyak._experiments.results import Curve, stack
from optax_polyak._paper.snapshots import SVRGState, is_variance_reduced


def epochs_at_equal_cost(optimizer: optax.GradientTransformation, epochs: int) -> int:
    """An epoch with variance reduction costs three passes, so the others get three."""
    state = jax.eval_shape(optimizer.init, np.zeros(1))
    return epochs if is_variance_reduced(state) else 3 * epochs


def run_curve(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    *,
    batch_size: int,
    epochs: int,
    seed: int,
    learning_rate: float | None = None,
) -> Curve:
    """The gap f − f*, the step size and the cost by epoch; NaN after a divergence.

    The seed and the `learning_rate` of an `inject_hyperparams` optimizer go in through
    the state, so that they need no new compilation.
    """
    key = jax.random.key(seed)
    state: Any = jax.tree.map(
        lambda x: (
            x._replace(key=jax.random.key_data(key)) if isinstance(x, SVRGState) else x
        ),
        jax.jit(optimizer.init)(problem.params),
        is_leaf=lambda x: isinstance(x, SVRGState),
    )
    if learning_rate is not None:
        state.hyperparams["learning_rate"] = np.asarray(learning_rate, problem.params.dtype)
    result = polyak.minimize(
        problem.loss,
        problem.params,
        problem.data,
        optimizer,
        penalty=problem.penalty,
        batch_size=batch_size,
        max_epochs=epochs,
        tol=0,
        key=key,
        progress=False,
        state=state,
    )
    if result.status == "interrupted":
        raise KeyboardInterrupt
    history = result.history
    columns = {
        "gradient_evaluations": history.gradient_evaluations,
        "gap": history.loss - problem.f_star,
        "learning_rate": history.learning_rate,
    }
    missing = np.full(epochs + 1 - len(history.epoch), np.nan)
    return {name: np.append(column, missing) for name, column in columns.items()}


def relative_gaps(curves: Iterable[Curve], f_star: float) -> np.ndarray:
    """Gaps over the first, one row a curve: infinite if diverged, never below rounding."""
    gaps = np.nan_to_num(stack(curves, "gap"), nan=np.inf, posinf=np.inf)
    floor = np.maximum(4e-16 * abs(f_star), 1e-32 * gaps[:, :1] + 1e-300)
    return np.maximum(gaps, floor) / np.maximum(gaps[:, :1], floor)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, aligned for the terminal."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)
