"""`minimize` at its defaults beside scikit-learn, and as the problem grows."""

import functools
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

import optax_polyak as polyak
from benchmarks.tables import HALVES, Table
from benchmarks.timing import compile_timed, race, seconds
from optax_polyak._experiments import newton
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.data.libsvm import read_binary
from optax_polyak._experiments.problems import logistic_loss

TARGET = 1e-5
PATIENCE = 3.0  # seconds
DENSE = ("ijcnn1", "w8a", "a9a", "phishing", "mushrooms")
SOLVERS = ("sag", "saga", "lbfgs", "liblinear", "newton-cholesky")
_FIRST_CALL = """
import time, jax, numpy as np, optax_polyak as polyak
X = np.random.default_rng(0).normal(size=(1000, 20)).astype("f")
loss = lambda w, b: jax.nn.softplus(-b[1] * (b[0] @ w)).mean() + w @ w / 2000
start = time.perf_counter()
polyak.minimize(loss, np.zeros(20, "f"), (X, np.sign(X[:, 0] + X[:, 1])))
print(time.perf_counter() - start)
"""


def _fewest(is_enough: Callable[[int], bool]) -> int | None:
    """About the fewest iterations that are enough; None if they take over `PATIENCE`."""
    low, high = 0, 8
    while True:
        start = time.perf_counter()
        if is_enough(high):
            break
        if time.perf_counter() - start > PATIENCE or high > 1000:
            return None
        low, high = high, 2 * high
    while high - low > max(1, high / 16):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def time_to_target(path: Path, dense: bool) -> tuple[dict[str, float], int | None, float]:
    """Warm times with just enough iterations; our epochs; and our first call's time.

    Everyone starts from the same host arrays, so copying and packing them counts.
    """
    exact, labels = read_binary(path)
    f_star = newton.minimum(exact, labels, newton.logistic)
    features = exact.astype("f").toarray() if dense else exact.astype("f")
    if not dense:  # scikit-learn's solvers insist on 32-bit indices
        features.indices, features.indptr = (
            features.indices.astype("i"),
            features.indptr.astype("i"),
        )
    data, loss = (features, labels.astype("f")), logistic_loss(len(labels))

    def fit(solver: str, **limit: int) -> Any:
        if solver == "minimize":
            return polyak.minimize(
                loss, np.zeros(exact.shape[1], "f"), data, **limit
            ).params
        model = LogisticRegression(
            solver=solver, fit_intercept=False, tol=1e-15, random_state=0, **limit
        )
        with warnings.catch_warnings(action="ignore"):
            return model.fit(*data).coef_[0]

    def limited(solver: str, count: int) -> Any:
        return fit(solver, **{"max_epochs" if solver == "minimize" else "max_iter": count})

    def is_enough(solver: str, count: int) -> bool:
        w = np.asarray(limited(solver, count), float)
        value = np.logaddexp(0, -labels * (exact @ w)).mean() + w @ w / (2 * len(labels))
        return bool(value - f_star <= TARGET * (math.log(2) - f_star))

    first_call = seconds(functools.partial(limited, "minimize", 1))
    solvers = ("minimize", *SOLVERS[: None if dense else -1])  # its Hessian would not fit
    counts = {s: _fewest(functools.partial(is_enough, s)) for s in solvers}
    rivals = {s: functools.partial(limited, s, n) for s, n in counts.items() if n}
    times = race({**rivals, "to tol": functools.partial(fit, "minimize")}, 5)
    return dict.fromkeys(SOLVERS, math.inf) | times, counts["minimize"], first_call


def against_scikit_learn(folder: Path) -> str:
    rows, ratios = [], []
    for name in (*DENSE, "rcv1_rebuilt"):
        times, epochs, first_call = time_to_target(folder / f"{name}.bz2", name in DENSE)
        if epochs is None:
            raise RuntimeError(f"minimize did not reach the target on {name}.")
        # A peer that ran out of patience counts as that fast, which understates our lead.
        peers = [
            min(PATIENCE, *(times[s] for s in group))
            for group in (SOLVERS[:2], SOLVERS[:4], SOLVERS[4:])
        ]
        ratios.append(np.array(peers) / times["minimize"])
        cells = [
            f"{1e3 * times[k]:.0f}".replace("inf", f"> {1e3 * PATIENCE:.0f}")
            for k in ("minimize", *SOLVERS)
        ]
        leads = [f"{ratio:.2f}" for ratio in ratios[-1]]
        if name not in DENSE:
            cells[-1] = leads[-1] = ""
        own = f"{1e3 * times['to tol']:.0f}", f"{first_call:.1f}"
        rows.append([name, epochs, *cells, *leads, *own])
    means = [f"**{mean:.2f}**" for mean in stats.gmean(ratios[:-1])]
    rows.insert(-1, ["geometric mean", *[""] * 7, *means, "", ""])
    header = ["Set", "epochs", "minimize, ms", *SOLVERS, "vs SAG(A)", "vs best of four"]
    header.append("vs Newton")
    return table([*header, "to its own `tol`, ms", "first call, s"], rows)


def first_call() -> str:
    times = [
        float(subprocess.check_output([sys.executable, "-c", _FIRST_CALL]))
        for _ in range(5)
    ]
    return f"First call on 1000 × 20, in a new process: {np.median(times):.2f} s.\n"


def raw_tables(data: Path) -> str:
    """To each solver's own stop. scikit-learn's `tol` is the loosest that reaches 1e-6."""
    rows = []
    for name in (name for half in HALVES.values() for name in half):
        raw = Table(data, name)
        peers = (functools.partial(raw.by_scikit_learn, 10.0**-k) for k in range(2, 12))
        peer = next(fit for fit in peers if raw.gap(fit()) <= 1e-6)
        ours = functools.partial(polyak.minimize, raw.loss, raw.start, raw.data)
        times = race({"ours": lambda ours=ours: ours().params, "peer": peer}, 5)
        cells = (f"{1e3 * time:.0f}" for time in times.values())
        rows.append([name, *cells, f"{times['peer'] / times['ours']:.2f}"])
    return table(["Table", "minimize, ms", "newton-cholesky or Ridge", "ratio"], rows)


def _megabytes(loss: Any, start: np.ndarray, data: Any) -> float:
    whole = jax.jit(lambda start, data: polyak.minimize(loss, start, data).params)
    return compile_timed(whole, start, data).megabytes


def scaling() -> str:
    rng, rows = np.random.default_rng(0), []
    for n, d in [(10**4, 100), (10**5, 100), (10**6, 100), (10**4, 1000), (10**4, 10**4)]:
        features = rng.standard_normal((n, d), "f")
        labels = np.sign(features[:, 0] + rng.standard_normal(n, "f"))
        problem = logistic_loss(n), np.zeros(d, "f"), jax.device_put((features, labels))
        run = functools.partial(polyak.minimize, *problem, tol=0, progress=False)
        times = race({str(k): functools.partial(run, max_epochs=k) for k in (1, 6)}, 5)
        epoch = (times["6"] - times["1"]) / 5
        rows.append([f"{n:,} × {d:,}", f"{1e3 * epoch:.1f}", f"{_megabytes(*problem):.0f}"])
    return table(["Rows × parameters", "epoch, ms", "peak, MB"], rows)
