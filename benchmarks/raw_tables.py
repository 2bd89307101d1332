"""Untuned variance reduction on tables whose columns are not standardized."""

import functools
from pathlib import Path
from typing import Any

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


@functools.partial(jax.jit, static_argnums=(0, 1))
def fit(problem: tables.Table, method: str, data: Any, seed: int) -> jax.Array:
    """From the intercept's fit, with batches of √n rows, in float32."""
    start, n = problem.start.copy(), len(problem.targets)
    start[-1] = tables.FAMILIES[problem.family].link(problem.targets.mean())
    size, keys = round(n**0.5), jax.random.split(jax.random.key(seed))
    bound = {"f_min": lower_bound(problem)} if method == "adasvrps" else {}
    opt = getattr(polyak, method)(size / n, key=keys[0], **bound)

    def step(carry: Any, rows: jax.Array) -> Any:
        (w, state), batch = carry, [x[rows] for x in data]
        value, grad = jax.value_and_grad(problem.loss)(w, batch)
        updates, state = opt.update(
            grad,
            state,
            w,
            value=value,
            value_fn=lambda w: problem.loss(w, batch),
            full_grad_fn=lambda w: jax.grad(problem.loss)(w, data),
        )
        return (w + updates, state), None

    batches = jax.random.randint(keys[1], (EPOCHS * n // size, size), 0, n)
    return jax.lax.scan(step, (start, opt.init(start)), batches)[0][0]


def run(problem: tables.Table, method: str, seed: int) -> Curve:
    return {"gap": problem.gap(fit(problem, method, problem.data, seed))}


def main(data: Path, out: Path) -> str:
    results, rows = Results(out, "raw_tables", {"epochs": EPOCHS}), []
    for name in (name for half in tables.HALVES.values() for name in half):
        problem, cells = tables.Table(data, name), []
        for method in METHODS:
            one = functools.partial(run, problem, method)
            curves = [
                results.curve(name, method, k, functools.partial(one, k)) for k in SEEDS
            ]
            digits = -np.log10(np.maximum([curve["gap"] for curve in curves], 1e-10))
            cells.append(f"{np.median(digits):.1f} ({digits.min():.1f})")
        rows.append([f"{name}, {problem.family}", *cells])
    return table(["Digits: median (least)", *METHODS], rows)


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
