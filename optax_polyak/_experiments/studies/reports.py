"""The table and the figure of a reproduced experiment."""

import numpy as np

from optax_polyak._experiments import plots
from optax_polyak._experiments.curves import relative_gaps, table
from optax_polyak._experiments.results import Results, stack

_UNEQUAL = (
    "\nAll methods took the same number of steps, so those with variance reduction "
    "evaluated about three times as many gradients."
)


def _is_from_the_paper(method: str) -> bool:
    return method.startswith(("AdaSPS", "AdaSLS", "AdaSVRPS", "AdaSVRLS"))


def _finish(
    results: Results,
    panels: list[list[plots.Panel]],
    cells: dict[str, list[str]],
    what: str,
    title: str,
) -> str:
    figure = results.path.with_suffix(".png")
    plots.save(
        figure,
        panels,
        f"{title} (mean ± standard deviation over seeds)",
        _is_from_the_paper,
    )
    text = table([what, *results.problems], [[name, *row] for name, row in cells.items()])
    return f"{title}\n\n{text}\nWrote {figure} and {results.path}."


def _digits(gaps: np.ndarray) -> str:
    if not np.isfinite(gaps).all():
        return "diverged"
    return f"{np.log10(gaps).mean():.1f} ± {np.log10(gaps).std():.1f}"


def convex(results: Results) -> str:
    """Tabulates the last gap, or for `probability` the gap at the cost both reached."""
    name = results.content["experiment"]
    panels: list[list[plots.Panel]] = [[], []]
    cells: dict[str, list[str]] = {}
    for title, problem in results.problems.items():
        gaps, rates = {}, {}
        for method, seeds in problem["methods"].items():
            cost = stack(seeds.values(), "gradient_evaluations") / problem["rows"]
            gaps[method] = cost, relative_gaps(seeds.values(), problem["f_star"])
            rates[method] = cost, stack(seeds.values(), "learning_rate")
        budget = min(np.nanmax(cost, axis=1).min() for cost, _ in gaps.values())
        for method, (cost, gap) in gaps.items():
            last = (cost <= budget).sum(axis=1) - 1 if name == "probability" else -1
            cells.setdefault(method, []).append(_digits(gap[np.arange(len(gap)), last]))
        xlabel = "gradient evaluations / n"
        panels[0].append(plots.Panel(title, xlabel, "relative gap", gaps, top=1e3))
        panels[1].append(plots.Panel("", xlabel, "step size", rates))
    report = _finish(results, panels, cells, "log10 of the relative gap", name)
    return report + _UNEQUAL * (name == "synthetic")


def cifar(results: Results) -> str:
    settings = results.content["settings"]
    panels: list[list[plots.Panel]] = [[], []]
    cells: dict[str, list[str]] = {}
    for name, problem in results.problems.items():
        losses, accuracies = {}, {}
        for method, seeds in problem["methods"].items():
            epochs, accuracy = (stack(seeds.values(), k) for k in ("epoch", "accuracy"))
            losses[method] = epochs, stack(seeds.values(), "loss")
            accuracies[method] = epochs, accuracy
            final = accuracy[:, -1]
            cells.setdefault(method, []).append(f"{final.mean():.1f} ± {final.std():.1f}")
        title = f"{name}, {settings['training_images'][name]} training images"
        xlabel = "gradient evaluations / n"
        panels[0].append(plots.Panel(title, xlabel, "training loss", losses, top=10))
        panels[1].append(plots.Panel("", xlabel, "test accuracy, %", accuracies, log=False))
    label = "REDUCED: " if settings["reduced"] else ""
    network = "ResNet-{depth}, width {width}, stem stride {stem_stride}".format(**settings)
    network += f", {settings['epochs']} epochs"
    return _finish(results, panels, cells, "test accuracy, %", label + network)
