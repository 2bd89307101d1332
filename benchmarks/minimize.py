"""What `minimize` reaches at its defaults: on raw tables, the convex suite and NIST's."""

from pathlib import Path

import jax
import numpy as np

import optax_polyak as polyak
from benchmarks import nist, suite
from benchmarks.convex import EPOCHS, MAX_DIGITS
from benchmarks.options import parse_folders
from benchmarks.tables import HALVES, Table
from optax_polyak._experiments.curves import table


def raw_tables(data: Path) -> str:
    parts = []
    for half, names in HALVES.items():
        rows, epochs = [], []
        for name in names:
            raw = Table(data, name)
            fit = polyak.minimize(raw.loss, raw.start, raw.data, progress=False)
            epochs.append(fit.history.epoch[-1])
            passes = fit.history.gradient_evaluations[-1] / len(raw.targets)
            shape = "{:,} × {}".format(*raw.features.shape)
            gap = f"{abs(raw.gap(fit.params)):.0e}"
            rows.append(
                [name, shape, raw.family, fit.status, epochs[-1], f"{passes:.0f}", gap]
            )
        header = [half.capitalize(), "size", "loss", "status", "epochs", "passes", "gap"]
        parts.append(f"{table(header, rows)}\nMedian epochs: {np.median(epochs):g}.\n")
    return "\n".join(parts)


def convex_suite(data: Path) -> str:
    """The default beside `auto_svrg` with a refresh in every epoch, in float64."""
    rows = []
    for name, fit, sizes in (case for half in suite.HALVES for case in suite.cases(half)):
        problem, _ = suite.build(name, fit, data)
        for size in sizes:
            first_order = polyak.auto_svrg(
                polyak.periodic_refresh(-(-problem.num_rows // size))
            )
            options = {
                "batch_size": size,
                "max_epochs": EPOCHS,
                "tol": 0,
                "progress": False,
            }
            ours, peer = (
                polyak.minimize(
                    problem.loss, problem.params, problem.data, opt, **options
                ).history
                for opt in (None, first_order)
            )
            budget = ours.gradient_evaluations <= peer.gradient_evaluations[-1]
            ends = np.array([ours.loss[-1], ours.loss[budget][-1], peer.loss[-1]])
            gaps = (ends - problem.f_star) / (ours.loss[0] - problem.f_star)
            digits = -np.log10(np.maximum(gaps, 10.0**-MAX_DIGITS))
            rows.append([f"{name}, {fit}, B = {size}", *digits.round(1)])
        jax.clear_caches()
    leads = np.array([row[1:3] for row in rows]) - np.array([row[3:] for row in rows])
    return (
        f"{table(['Digits', 'minimize', 'at equal work', 'auto_svrg'], rows)}\n"
        f"Lead, mean: {leads.mean(axis=0).round(1)}; least: {leads.min(axis=0).round(1)}.\n"
    )


if __name__ == "__main__":
    folder, _ = parse_folders(__doc__)
    print(raw_tables(folder), flush=True)
    with jax.enable_x64():
        print(convex_suite(folder), flush=True)
    print(nist.report(folder))
