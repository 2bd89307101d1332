"""`optax-polyak compare`: untuned methods beside tuned ones, on the logistic loss."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optax
from tqdm import tqdm

import optax_polyak as polyak
from optax_polyak._experiments import plots, problems
from optax_polyak._experiments.curves import (
    epochs_at_equal_cost,
    relative_gaps,
    run_curve,
    table,
)
from optax_polyak._experiments.data import sources
from optax_polyak._experiments.data.libsvm import read_binary
from optax_polyak._experiments.errors import InputError
from optax_polyak._experiments.results import stack, write_json

GRID = tuple(10.0**power for power in range(-4, 4))  # the paper's
# Each takes the number of steps in an epoch.
_UNTUNED: dict[str, Callable[[int], Any]] = {
    "auto_svrg": lambda steps: polyak.auto_svrg(polyak.periodic_refresh(steps)),
    "adasvrps": lambda steps: polyak.adasvrps(1 / steps),
    "adasvrls": lambda steps: polyak.adasvrls(1 / steps),
    "adasps": lambda steps: polyak.adasps(),
    "adasls": lambda steps: polyak.adasls(),
    "adasps_adam": polyak.adasps_adam,
    "adasvrg": lambda steps: polyak.adasvrg(polyak.periodic_refresh(steps)),
    "sps": lambda steps: polyak.sps(),
    "decsps": lambda steps: polyak.decsps(),
    "sls": lambda steps: polyak.sls(),
}
TUNED: dict[str, Callable[[int], Any]] = {
    "sgd": lambda steps: optax.inject_hyperparams(optax.sgd)(1.0),
    "adam": lambda steps: optax.inject_hyperparams(optax.adam)(1.0),
    "adagrad_norm": lambda steps: optax.inject_hyperparams(polyak.adagrad_norm)(1.0),
    "svrg": lambda steps: optax.inject_hyperparams(polyak.svrg, "refresh_prob")(
        1.0, polyak.periodic_refresh(steps)
    ),
}
METHODS = {**_UNTUNED, **TUNED}
DEFAULT_METHODS = (*list(_UNTUNED)[:6], "sgd", "adam")


def _best_run(problem: problems.Problem, name: str, batch_size: int, epochs: int) -> Any:
    optimizer = METHODS[name](math.ceil(problem.num_rows / batch_size))
    epochs = epochs_at_equal_cost(optimizer, epochs)
    rates = GRID if name in TUNED else (None,)
    curves = [
        run_curve(
            problem,
            optimizer,
            batch_size=batch_size,
            epochs=epochs,
            seed=0,
            learning_rate=rate,
        )
        for rate in rates
    ]
    finals = relative_gaps(curves, problem.f_star)[:, -1]
    best = int(finals.argmin())
    grid = {f"{rate:g}": gap for rate, gap in zip(rates, finals, strict=True) if rate}
    return {
        "relative_gap": finals[best],
        "chosen_rate": rates[best],
        "grid": grid,
        **curves[best],
    }


def _draw(path: Path, title: str, problem: problems.Problem, runs: dict[str, Any]) -> None:
    gaps, rates = {}, {}
    for name, run in runs.items():
        label = f"{name}, tuned ({run['chosen_rate']:g})" if run["grid"] else name
        cost = stack([run], "gradient_evaluations") / problem.num_rows
        gaps[label] = cost, relative_gaps([run], problem.f_star)
        rates[label] = cost, stack([run], "learning_rate")
    xlabel = "gradient evaluations / n"
    panels = [
        plots.Panel("Gap", xlabel, "(f − f*) / (f₀ − f*)", gaps, top=10),
        plots.Panel("Step size", xlabel, "η", rates),
    ]
    plots.save(path, [panels], title, lambda label: "tuned" not in label)


def compare(
    file: Path | None, out: Path, *, methods: list[str], epochs: int, batch_size: int | None
) -> None:
    if unknown := [name for name in methods if name not in METHODS]:
        raise InputError(
            f"Unknown method {unknown[0]!r}: choose from {', '.join(METHODS)}."
        )
    problem = problems.logistic(*(read_binary(file) if file else sources.breast_cancer()))
    out.mkdir(parents=True, exist_ok=True)
    rows, columns = problem.data[0].shape
    batch_size = min(batch_size or int(np.clip(rows // 32, 1, 128)), rows)
    source = file.name if file else "breast cancer (scikit-learn)"
    title = f"{source}: {rows} rows, {columns} features in use, batch size {batch_size}"
    print(f"{title}\nf* = {problem.f_star:.12f}\n", flush=True)

    runs: dict[str, Any] = {}
    content = {
        "experiment": "compare",
        "data": {"name": source, "rows": rows, "features": columns},
        "settings": {"epochs": epochs, "batch_size": batch_size},
        "f_star": problem.f_star,
        "methods": runs,
    }
    for name in tqdm(methods, "compare", unit="method", leave=False, disable=None):
        runs[name] = _best_run(problem, name, batch_size, epochs)
        write_json(out / "results.json", content)
    _draw(out / "convergence.png", title, problem, runs)
    lines = [
        (
            name,
            f"{run['chosen_rate']:g}, best of {len(GRID)}" if run["grid"] else "untuned",
            f"{run['relative_gap']:.1e}",
            f"{np.nanmax(run['gradient_evaluations']) / rows:.0f}",
        )
        for name, run in sorted(runs.items(), key=lambda item: item[1]["relative_gap"])
    ]
    print(table(("method", "learning rate", "relative gap", "gradients / n"), lines))
    print(f"Wrote {out / 'convergence.png'} and {out / 'results.json'}.")
