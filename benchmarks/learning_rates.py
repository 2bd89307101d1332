"""The README's picture: the final error against the learning rate, on held-out problems."""

import functools
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import optax_polyak as polyak
from benchmarks import suite
from benchmarks.convex import EPOCHS, SEEDS, digits
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import run_curve, table
from optax_polyak._experiments.results import Results

SETS = "a9a", "ijcnn1", "mushrooms", "sst2 counts"  # None served to choose a default.
BATCH_SIZE, RATES = 64, 10 ** np.arange(-5, 2.1, 0.5)
# Each with its colour. Ours share that of the peer whose kind they are.
PEERS = {"SGD": "#1f66b5", "Adam": "#777777", "SVRG": "#d1495b"}
OURS = {"adasps": "SGD", "adasls": "SGD", "adasvrps": "SVRG", "adasvrls": "SVRG"}


def _optimizer(method: str, steps_per_epoch: int, prob: float) -> Any:
    steps = 3 * EPOCHS * steps_per_epoch
    if method == "SVRG":
        return optax.inject_hyperparams(polyak.svrg)(1.0, prob)
    if method in PEERS:
        make = getattr(optax, method.lower())
        return optax.inject_hyperparams(
            lambda learning_rate: make(lambda t: learning_rate * (1 - t / steps))
        )(1.0)
    make = getattr(polyak, method)
    return make(prob) if OURS[method] == "SVRG" else make(total_steps=steps)


def _measure(results: Results, name: str, data: Path) -> dict[str, np.ndarray]:
    """The digits for each rate and seed. Plain methods get three times the epochs."""
    problem, found = suite.build(name, "logistic", data)[0], {}
    results.problem(name).update(f_star=problem.f_star, rows=problem.num_rows)
    prob = BATCH_SIZE / problem.num_rows
    for method in (*PEERS, *OURS):
        opt = _optimizer(method, math.ceil(1 / prob), prob)
        epochs = EPOCHS if OURS.get(method, method) == "SVRG" else 3 * EPOCHS
        run = functools.partial(
            run_curve, problem, opt, batch_size=BATCH_SIZE, epochs=epochs
        )
        settings = {f"{method} {rate:.0e}": {"learning_rate": rate} for rate in RATES}
        settings = settings if method in PEERS else {method: {}}
        for label, setting in settings.items():
            for seed in SEEDS:
                results.curve(
                    name, label, seed, functools.partial(run, seed=seed, **setting)
                )
        found[method] = np.array([digits(results, name, label) for label in settings])
    return found


def _draw(found: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure((11, 3.8), layout="constrained")
    grid = figure.subplots(1, len(found), sharey=True)
    for axes, (title, methods) in zip(grid, found.items(), strict=True):
        for method, x in methods.items():
            errors = 10 ** -np.maximum(np.median(x, axis=1), -2)
            if method in PEERS:
                axes.loglog(RATES, errors, ".-", color=PEERS[method], label=method, lw=1)
            else:
                style = "--" if method.endswith("ps") else ":"
                axes.axhline(
                    errors[0], color=PEERS[OURS[method]], ls=style, lw=2, label=method
                )
        axes.set(title=title, xlabel="learning rate", ylim=(3e-11, 3))
    grid[0].set(ylabel="final error, relative to the start")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    figure.savefig(path, dpi=100)


def main(data: Path, out: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    results = Results(out, "learning_rates", {"epochs": EPOCHS})
    found = {name: _measure(results, name, data) for name in SETS}
    _draw(found, out / "learning_rates.png")

    def cell(x: np.ndarray) -> str:
        best = x[np.median(x, axis=1).argmax()]
        return f"{np.median(best):.1f} ({best.min():.1f} to {best.max():.1f})"

    rows = [[m, *(cell(x[m]) for x in found.values())] for m in (*PEERS, *OURS)]
    return table(["Digits, at the best rate", *found], rows)


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
