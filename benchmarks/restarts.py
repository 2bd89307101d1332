"""`restart_every` in AdaSVRLS and AdaSVRPS, on the problems of the reproduction."""

import math
from pathlib import Path

import jax
import numpy as np

import optax_polyak as polyak
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import relative_gaps, run_curve, table
from optax_polyak._experiments.studies import convex

PERIODS = (None, 4, 1)  # in epochs


def _digits(study: convex.Study, name: str, settings: dict, epochs: int) -> str:
    problem, steps = study.problem, math.ceil(study.problem.num_rows / study.batch_size)
    cells = []
    for period in PERIODS:
        optimizer = getattr(polyak, name)(
            **settings, restart_every=period and period * steps
        )
        curves = [
            run_curve(
                problem, optimizer, batch_size=study.batch_size, epochs=epochs, seed=seed
            )
            for seed in range(3)
        ]
        gaps = relative_gaps(curves, problem.f_star)[:, -1]
        cells.append(f"{np.log10(gaps).mean():.1f}" if gaps.max() < 1e3 else "diverged")
    return " / ".join(cells)


def main(data: Path) -> str:
    decaying = polyak.decaying_refresh(0.1)
    cases = [
        (title, study, 100, decaying, 10.0, 1.0)
        for title, study in convex.synthetic(None, 100).items()
    ]
    pairs = zip(convex.libsvm(data, 20).items(), convex.TUNED.values(), strict=True)
    for (title, study), tuned in pairs:
        prob = study.batch_size / study.problem.num_rows
        cases.append((title, study, 20, prob, tuned.mu, tuned.c_scale))
    rows = []
    for title, study, epochs, prob, mu, c_scale in cases:
        paper = {"refresh_prob": prob, "mu": mu, "c_scale": c_scale}
        columns = [
            ("adasvrls", paper | {"max_learning_rate": 1 / mu}),
            ("adasvrps", paper),
        ]
        rows.append([title, *(_digits(study, *column, epochs) for column in columns)])
    header = ["AdaSVRLS", "AdaSVRPS"]
    return table(["Restarts never / every 4 epochs / every epoch", *header], rows)


if __name__ == "__main__":
    with jax.enable_x64():
        print(main(parse_folders(__doc__)[0]))
