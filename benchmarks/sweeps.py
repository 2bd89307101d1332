"""Many logistic fits on raw tables, compilation counted, beside scikit-learn's."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sklearn
from sklearn.linear_model import LogisticRegression

import optax_polyak as polyak
from benchmarks.options import parse_folders
from benchmarks.tables import Table
from optax_polyak._experiments.curves import table

TABLES = ("spambase", "bank_full")
TARGET = 1e-6  # the worst fit's gap
PATIENCE = 90.0  # seconds
# scikit-learn 1.10, which needs Python 3.12, has a far stronger L1 solver.
_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
L1_SOLVER = "newton-cd-gram" if _VERSION >= (1, 10) else "liblinear"


class Sweep(NamedTuple):
    """Each chain of fits is warm-started along the strengths, with its own row weights."""

    weights: np.ndarray  # chains × rows, with a mean of 1
    strengths: np.ndarray
    is_l1: bool
    solver: str  # scikit-learn's fastest on raw columns


def sweeps(n: int) -> dict[str, Sweep]:
    rng = np.random.default_rng(0)
    folds = 1.0 * (rng.permutation(n) % 5 != np.arange(5)[:, None])
    folds /= folds.mean(axis=1, keepdims=True)
    counts = 1.0 * rng.multinomial(n, np.full(n, 1 / n), 200)
    return {
        "L2 path": Sweep(folds, np.geomspace(1, 1e-5, 50), False, "newton-cholesky"),
        "L1 path": Sweep(folds, np.geomspace(0.1, 1e-4, 50), True, L1_SOLVER),
        "bootstrap": Sweep(counts, np.array([1 / n]), False, "newton-cholesky"),
    }


def _loss(w: jax.Array, batch: Any, ridge: jax.Array) -> jax.Array:
    z = batch[0] @ w
    return (
        jnp.mean(batch[2] * (jax.nn.softplus(z) - batch[1] * z))
        + ridge * w[:-1] @ w[:-1] / 2
    )


def ours(raw: Table, sweep: Sweep) -> np.ndarray:
    """Every chain starts where the first fit ended."""
    is_penalized = np.append(np.ones(len(raw.start) - 1, "f"), np.float32(0))

    @jax.jit
    def chain(start: jax.Array, data: Any) -> jax.Array:
        def fit(w: jax.Array, strength: jax.Array) -> tuple[jax.Array, jax.Array]:
            penalty = polyak.l1(strength * is_penalized) if sweep.is_l1 else None
            ridge = 0.0 if sweep.is_l1 else strength
            w = polyak.minimize(_loss, w, data, args=(ridge,), penalty=penalty).params
            return w, w

        return jax.lax.scan(fit, start, sweep.strengths)[1]

    data = jax.device_put(raw.data)
    first = chain(raw.start, (*data, sweep.weights[0]))
    return np.array([first, *(chain(first[0], (*data, w)) for w in sweep.weights[1:])])


def scikit_learn(raw: Table, sweep: Sweep, tol: float) -> Iterator[np.ndarray]:
    """Rows of no weight are left out. liblinear has no warm start and no free intercept."""
    model = LogisticRegression(
        solver=sweep.solver, l1_ratio=int(sweep.is_l1), tol=tol, warm_start=True
    )
    if sweep.solver == "liblinear":
        model.set_params(intercept_scaling=1e4, max_iter=1000, random_state=0)
    first = None
    for weights in sweep.weights:
        kept = weights > 0
        rows = raw.features[kept, :-1], raw.targets[kept], weights[kept]
        if first is not None:
            model.coef_, model.intercept_ = first[None, :-1], first[-1:]
        for strength in sweep.strengths:
            with warnings.catch_warnings(action="ignore"):
                model.set_params(C=1 / (strength * len(weights))).fit(*rows)
            found = np.append(model.coef_, model.intercept_)
            first = found if first is None else first
            yield found


def _values(raw: Table, sweep: Sweep, fits: np.ndarray) -> np.ndarray:
    """The objective of each fit, in float64."""
    values = []
    for weights, chain in zip(sweep.weights, fits.astype(float), strict=True):
        z, w = chain @ raw.features.T, chain[:, :-1]
        size = abs(w).sum(axis=1) if sweep.is_l1 else (w * w).sum(axis=1) / 2
        losses = np.logaddexp(0, z) - raw.targets * z
        values.append(losses @ weights / len(weights) + sweep.strengths * size)
    return np.array(values)


def _timed(fits: Callable[[], Any]) -> tuple[float, np.ndarray | None]:
    start, found = time.perf_counter(), []
    for fit in fits():
        found.append(fit)
        if time.perf_counter() - start > PATIENCE:
            return PATIENCE, None
    return time.perf_counter() - start, np.array(found)


def compare(raw: Table, sweep: Sweep) -> list[str]:
    """scikit-learn gets its default `tol`, or a tighter one if it needs that."""
    jax.clear_caches()
    own_time, own = _timed(lambda: [ours(raw, sweep)])
    if own is None:
        raise RuntimeError("minimize ran out of patience.")
    own_values, scale = _values(raw, sweep, own[0]), np.subtract(*raw.levels)
    for tol in 10.0 ** -np.arange(4, 10):
        peer_time, peer = _timed(functools.partial(scikit_learn, raw, sweep, tol))
        if peer is None:
            return [
                f"{own_time:.1f}",
                f"> {PATIENCE:.0f}",
                f"> {PATIENCE / own_time:.1f}",
                "",
                "",
            ]
        lead = (_values(raw, sweep, peer.reshape(own[0].shape)) - own_values) / scale
        if lead.max() <= TARGET:
            break
    gaps = (f"{max(gap, 0):.0e}" for gap in (-lead.min(), lead.max()))
    return [f"{own_time:.1f}", f"{peer_time:.1f}", f"{peer_time / own_time:.2f}", *gaps]


def main(data: Path) -> str:
    rows = []
    for name in TABLES:
        raw = Table(data, name)
        for title, sweep in sweeps(len(raw.targets)).items():
            rows.append([f"{name}, {title}", sweep.solver, *compare(raw, sweep)])
    header = ["Sweep", "peer", "minimize, s", "peer, s", "ratio"]
    return table([*header, "our worst gap", "the peer's"], rows)


if __name__ == "__main__":
    print(main(parse_folders(__doc__)[0]))
