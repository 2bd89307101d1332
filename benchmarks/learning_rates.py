"""The README's picture: the paper's four methods, untuned, beside tuned SGD and SVRG."""

import functools
import math
from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import optax_polyak as polyak
from benchmarks import suite
from benchmarks.convex import EPOCHS, SEEDS, best_of_nine, digits, measure
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import relative_gaps, run_curve, table
from optax_polyak._experiments.results import Results, stack

BATCH_SIZES = {"duke": 1, "w8a": 128, "a9a": 64, "mushrooms": 64}
# For each row of the picture: the tuned peer, and our two methods.
ROWS = {"SGD": ("adasps", "adasls"), "SVRG": ("adasvrps", "adasvrls")}
COLOURS = "#1f66b5", "#e07b00"


def _run(results: Results, name: str, data: Path) -> dict[str, str]:
    """Names each peer's best run. Without variance reduction a run has 3× the epochs."""
    (problem, curvature), size = suite.build(name, "logistic", data), BATCH_SIZES[name]
    svrg = measure(results, name, problem, curvature, size, ROWS["SVRG"])
    run = functools.partial(run_curve, problem, batch_size=size, epochs=3 * EPOCHS)
    steps = 3 * EPOCHS * math.ceil(problem.num_rows / size)
    for method in ROWS["SGD"]:  # which are told the run's length, as SGD's schedule is
        curve = functools.partial(run, getattr(polyak, method)(total_steps=steps))
        for seed in SEEDS:
            results.curve(name, method, seed, functools.partial(curve, seed=seed))

    decay = optax.linear_schedule(1.0, 0.0, steps)
    sgd = optax.inject_hyperparams(
        lambda learning_rate: optax.sgd(lambda t: learning_rate * decay(t))
    )(1.0)
    best = best_of_nine(results, name, "sgd", functools.partial(run, sgd), curvature)
    return {"SGD": best, "SVRG": svrg}


def _draw(results: Results, best: dict[str, dict[str, str]], path: Path) -> None:
    figure = Figure((10, 5), layout="constrained")
    grid = figure.subplots(2, len(best), sharex=True, sharey=True)
    for row, (peer, ours) in zip(grid, ROWS.items(), strict=True):
        for axes, name in zip(row, best, strict=True):
            problem = results.problem(name)
            lines = [(best[name][peer], f"{peer}, best of nine rates", "black", "--")]
            lines += [
                (m, f"{m}, untuned", c, "-") for m, c in zip(ours, COLOURS, strict=True)
            ]
            for method, label, colour, style in lines:
                curves = problem["methods"][method].values()
                cost = stack(curves, "gradient_evaluations").mean(0) / problem["rows"]
                gaps = np.median(relative_gaps(curves, problem["f_star"]), axis=0)
                axes.semilogy(cost, gaps, style, color=colour, label=label)
            axes.set(title=name if peer == "SGD" else "")
        row[0].set(ylabel="relative gap to the minimum")
        row[0].legend(frameon=False, fontsize=9, loc="lower left")
    figure.supxlabel("gradient evaluations, in passes over the data", fontsize=10)
    figure.savefig(path, dpi=100)


def main(data: Path, out: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    results = Results(out, "four_methods", {"epochs": EPOCHS})
    best = {name: _run(results, name, data) for name in BATCH_SIZES}
    _draw(results, best, out / "four_methods.png")

    def cells(method: str) -> list[str]:
        found = (digits(results, name, best[name].get(method, method)) for name in best)
        return [f"{np.median(x):.1f} ({x.min():.1f} to {x.max():.1f})" for x in found]

    methods = (method for peer, ours in ROWS.items() for method in (peer, *ours))
    return table(["Digits", *best], [[method, *cells(method)] for method in methods])


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
