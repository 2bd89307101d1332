"""Untuned variance reduction on tables whose columns are not standardized."""

import functools
from pathlib import Path

import jax
import numpy as np
from scipy import special

import optax_polyak as polyak
from benchmarks import tables
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.results import Curve, Results

EPOCHS, SEEDS = 50, range(5)
METHODS = "adasvrps", "adasvrls", "auto_svrg"


def lower_bound(problem: tables.Table) -> float:
    """The least loss that any row can have."""
    y = problem.targets
    if problem.family == "Poisson":
        return float((y - special.xlogy(y, y)).min())
    return 1 + float(np.log(y.min())) if problem.family == "gamma" else 0.0


def run(problem: tables.Table, method: str, seed: int) -> Curve:
    start, rows = problem.start.copy(), len(problem.targets)
    start[-1] = tables.FAMILIES[problem.family].link(problem.targets.mean())
    size = round(rows**0.5)
    bound = {"f_min": lower_bound(problem)} if method == "adasvrps" else {}
    key = jax.random.key(seed)
    opt = getattr(polyak, method)(size / rows, key=key, **bound)
    settings = {"batch_size": size, "max_epochs": EPOCHS, "tol": 0, "progress": False}
    fit = polyak.minimize(problem.loss, start, problem.data, opt, key=key, **settings)
    return {"gap": problem.gap(fit.params)}


def main(data: Path, out: Path) -> str:
    results, rows = Results(out, "raw_tables", {"epochs": EPOCHS}), []
    for name in (name for half in tables.HALVES.values() for name in half):
        problem, cells = tables.Table(data, name), []
        for method in METHODS:
            fit = functools.partial(run, problem, method)
            curves = [
                results.curve(name, method, k, functools.partial(fit, k)) for k in SEEDS
            ]
            digits = -np.log10(np.maximum([curve["gap"] for curve in curves], 1e-10))
            cells.append(f"{np.median(digits):.1f} ({digits.min():.1f})")
        rows.append([f"{name}, {problem.family}", *cells])
    return table(["Digits: median (least)", *METHODS], rows)


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
