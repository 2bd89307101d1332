"""The untuned methods beside the best of nine SVRG step sizes, at equal cost."""

import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib.figure import Figure
from tqdm import tqdm

import optax_polyak as polyak
from benchmarks import suite
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import relative_gaps, run_curve, table
from optax_polyak._experiments.problems import Problem
from optax_polyak._experiments.results import Curve, Results

EPOCHS, SEEDS, MAX_DIGITS = 20, range(5), 10
COLOURS = {"adasvrps": "royalblue", "adasvrls": "darkorange", "auto_svrg": "crimson"}
UNTUNED = (*COLOURS, "adasvrps, periodic")


def digits(results: Results, title: str, method: str) -> np.ndarray:
    """Digits of the last relative gap, for each seed; negative above the start."""
    problem = results.problem(title)
    gaps = relative_gaps(problem["methods"][method].values(), problem["f_star"])
    return np.minimum(-np.log10(gaps[:, -1]), MAX_DIGITS)


def measure(
    results: Results,
    title: str,
    problem: Problem,
    curvature: float,
    batch_size: int,
    untuned: Iterable[str] = UNTUNED,
) -> str:
    """Runs every method on the same batches, and names SVRG's best.

    Each seed has its own key for the refreshes, which the methods share.
    """
    results.problem(title).update(f_star=problem.f_star, rows=problem.num_rows)
    prob = batch_size / problem.num_rows
    run = functools.partial(run_curve, problem, batch_size=batch_size, epochs=EPOCHS)
    for method in untuned:
        name, _, is_periodic = method.partition(",")
        refresh = polyak.periodic_refresh(math.ceil(1 / prob)) if is_periodic else prob
        bound = {"f_min": problem.f_min} if name == "adasvrps" else {}
        curve = functools.partial(run, getattr(polyak, name)(refresh, **bound))
        for seed in SEEDS:
            results.curve(title, method, seed, functools.partial(curve, seed=seed))

    svrg = optax.inject_hyperparams(polyak.svrg)(1.0, prob)
    return best_of_nine(results, title, "svrg", functools.partial(run, svrg), curvature)


def best_of_nine(
    results: Results, title: str, name: str, run: Callable[..., Curve], curvature: float
) -> str:
    """Calls run(seed=, learning_rate=), and names the method with the best rate."""

    def score(half_decades: int) -> float:
        rate, method = 10 ** (half_decades / 2), f"{name} {half_decades}"
        for seed in SEEDS:
            curve = functools.partial(run, seed=seed, learning_rate=rate)
            results.curve(title, method, seed, curve)
        return float(np.median(digits(results, title, method)))

    # Nine rates half a decade apart, grown from a guess towards the better side, so that
    # the best is never at the edge for want of a good guess.
    centre = round(2 * math.log10(3 / curvature))
    scores = {k: score(k) for k in range(centre - 1, centre + 2)}
    while len(scores) < 9:
        best = max(sorted(scores), key=scores.__getitem__)
        go_down = scores[best] <= 0 or best - min(scores) <= max(scores) - best
        k = min(scores) - 1 if go_down else max(scores) + 1
        scores[k] = score(k)
    return f"{name} {max(scores, key=scores.__getitem__)}"


def report(results: Results, half: str, best: dict[str, str]) -> str:
    rows, leads, above = [], [], np.zeros(len(UNTUNED), int)
    for title, svrg in best.items():
        found = np.array([digits(results, title, method) for method in (svrg, *UNTUNED)])
        medians = np.median(found, axis=1)
        rows.append([title, *(f"{x:.1f}" for x in medians)])
        leads.append(medians[1:] - medians[0])
        above += (found[1:] < 0).sum(axis=1)
    footer = [
        ["**Mean lead over SVRG**", "", *(f"**{x:+.2f}**" for x in np.mean(leads, axis=0))],
        ["Least lead", "", *(f"{x:+.1f}" for x in np.min(leads, axis=0))],
        [f"Runs that ended above their start, of {len(SEEDS) * len(rows)}", "", *above],
    ]
    return table([f"Digits, {half}", "best SVRG", *UNTUNED], rows + footer)


def draw(results: Results, halves: dict[str, dict[str, str]], path: Path) -> None:
    figure = Figure((12.5, 4.8), layout="constrained")
    for axes, (half, best) in zip(figure.subplots(1, 2), halves.items(), strict=True):
        for row, (title, svrg) in enumerate(best.items()):
            methods = results.problem(title)["methods"]
            found = {m: max(np.median(digits(results, title, m)), 0) for m in methods}
            tried = [x for method, x in found.items() if method.startswith("svrg")]
            marks = [
                *axes.plot(tried, [row] * len(tried), "|", color="gray"),
                *axes.plot(found[svrg], row, "o", color="dimgray", mfc="none", ms=9),
                *(axes.plot(found[m], row, ".", color=c)[0] for m, c in COLOURS.items()),
            ]
        axes.set_yticks(range(len(best)), list(best), fontsize=8)
        axes.set(
            title=half.capitalize(), xlabel=f"digits of accuracy after {EPOCHS} epochs"
        )
        axes.invert_yaxis()
    labels = "SVRG at nine step sizes", "the best of them", *COLOURS
    figure.legend(marks, labels, loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def main(data: Path, out: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    results = Results(out, "convex", {"epochs": EPOCHS})
    halves: dict[str, dict[str, str]] = {}
    for half in suite.HALVES:
        best = halves[half] = {}
        for name, fit, batch_sizes in tqdm(list(suite.cases(half)), half, disable=None):
            problem, curvature = suite.build(name, fit, data)
            for size in batch_sizes:
                title = f"{name}, {fit}, B = {size}"
                best[title] = measure(results, title, problem, curvature, size)
            jax.clear_caches()
    draw(results, halves, out / "convex.png")
    return "\n".join(report(results, half, best) for half, best in halves.items())


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
