"""`optax-polyak compare`: untuned methods beside tuned ones, on the logistic loss."""

import math
import os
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
from optax_polyak._experiments.outputs import Outputs
from optax_polyak._experiments.results import stack

GRID = tuple(10.0**power for power in range(-4, 4))  # the paper's


def _decaying(make: Callable[[Any], Any], total: int) -> Any:
    """With a learning rate that falls linearly to 0."""
    decay = optax.scale_by_schedule(optax.linear_schedule(1.0, 0.0, total))
    return optax.inject_hyperparams(
        lambda learning_rate: optax.chain(make(learning_rate), decay)
    )(1.0)


# Each takes the steps in an epoch, and those in a run with no variance reduction.
_UNTUNED: dict[str, Callable[[int, int], Any]] = {
    "adasps": lambda _, total: polyak.adasps(total_steps=total),
    "adasls": lambda _, total: polyak.adasls(total_steps=total),
    "adasvrps": lambda steps, _: polyak.adasvrps(1 / steps),
    "adasvrls": lambda steps, _: polyak.adasvrls(1 / steps),
    "auto_svrg": lambda steps, _: polyak.auto_svrg(polyak.periodic_refresh(steps)),
    "adasps_adam": lambda steps, _: polyak.adasps_adam(steps),
    "adasvrg": lambda steps, _: polyak.adasvrg(polyak.periodic_refresh(steps)),
    "sps": lambda *_: polyak.sps(),
    "decsps": lambda *_: polyak.decsps(),
    "sls": lambda *_: polyak.sls(),
}
_DECAYING: dict[str, Callable[[int, int], Any]] = {
    "sgd": lambda _, total: _decaying(optax.sgd, total),
    "adam": lambda _, total: _decaying(optax.adam, total),
}
TUNED: dict[str, Callable[[int, int], Any]] = {
    **_DECAYING,
    "adagrad_norm": lambda *_: optax.inject_hyperparams(polyak.adagrad_norm)(1.0),
    "svrg": lambda steps, _: optax.inject_hyperparams(polyak.svrg, "refresh_prob")(
        1.0, polyak.periodic_refresh(steps)
    ),
}
METHODS = {**_UNTUNED, **TUNED}
DEFAULT_METHODS = (*list(_UNTUNED)[:5], *_DECAYING)


def _best_run(problem: problems.Problem, name: str, batch_size: int, epochs: int) -> Any:
    steps = math.ceil(problem.num_rows / batch_size)
    optimizer = METHODS[name](steps, min(3 * epochs * steps, 2**31 - 1))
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
    if name in _DECAYING:  # the state shows the rate before its decay
        curves[best]["learning_rate"] *= np.linspace(1, 0, epochs + 1)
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
    features, labels = read_binary(file) if file else sources.breast_cancer()
    source = "breast cancer (scikit-learn)"
    if file:
        source = os.fsencode(file.name).decode(errors="backslashreplace")
    outputs = Outputs.claim(out, source)
    problem = problems.logistic(features, labels)
    rows, columns = problem.data[0].shape
    data = {"name": source, "rows": rows, "features": columns}
    outputs.check_same(data, problem.f_star)
    batch_size = min(batch_size or int(np.clip(rows // 32, 1, 128)), rows)
    title = f"{source}: {rows} rows, {columns} features in use, batch size {batch_size}"
    print(f"{title}\nf* = {problem.f_star:.12f}\n", flush=True)

    runs: dict[str, Any] = {}
    content = {
        "experiment": "compare",
        "data": data,
        "settings": {"epochs": epochs, "batch_size": batch_size},
        "f_star": problem.f_star,
        "methods": runs,
    }
    for name in tqdm(methods, "compare", unit="method", leave=False, disable=None):
        runs[name] = _best_run(problem, name, batch_size, epochs)
        outputs.write(content)
    _draw(outputs.picture, title, problem, runs)
    outputs.write(content)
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
    print(f"Wrote {outputs.picture} and {outputs.results}.")
