"""`adasps` and `adasls` on networks, at their defaults and as the manual advises."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks.networks import peers
from benchmarks.networks.scores import Scores
from benchmarks.networks.training import Setting
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import table

TASKS = [
    *("MLP, letters", "Regression, CPU time", "Regression, bicycles"),
    *("Deep narrow MLP", "Wrong labels", "Autoencoder"),
]
# `direction` ignores the sign. The rates set the two kinds of leaves' relative steps.
MUON = optax.contrib.muon(
    1.0, adam_learning_rate=0.2, muon_weight_dimension_numbers=peers.hidden_matrices
)
CALLS = {
    "adasps()": lambda steps, epoch: polyak.adasps(),
    "adasls()": lambda steps, epoch: polyak.adasls(),
    "adasps(total_steps=T)": lambda steps, epoch: polyak.adasps(total_steps=steps),
    "adasls(total_steps=T)": lambda steps, epoch: polyak.adasls(total_steps=steps),
    "adasps(total_steps=T, direction=muon)": lambda steps, epoch: polyak.adasps(
        total_steps=steps, direction=MUON
    ),
    "adasls(total_steps=T, direction=muon)": lambda steps, epoch: polyak.adasls(
        total_steps=steps, direction=MUON
    ),
    "adasps_adam(epoch)": lambda steps, epoch: polyak.adasps_adam(epoch),
}
RUNS = [*((call, 1) for call in CALLS), ("adasps()", 10), ("adasls()", 10)]
SEEDS = range(5)


def _build(call: str, epoch: int, steps: Any, *_: Any) -> Any:
    return CALLS[call](steps, epoch)


def measure(name: str, data: Path, out: Path) -> dict[str, str]:
    """Each method's test loss over tuned Adam's."""
    scores = Scores(name, data, out / "directions")
    scores.seeds, task = SEEDS, scores.task
    untrained = task.init(jax.random.key(0))
    start = float((task.score or task.loss)(untrained, task.test, jax.random.key(0)))
    adam, sgd = scores.adam().loss, scores.tuned("SGD", peers.sgd, Setting(0.1)).loss
    cells: dict[str, str] = {
        "Tuned Adam's loss": f"{adam:.3g}",
        "Tuned SGD": f"{sgd / adam:.2f}",
    }
    epoch = len(task.train[0]) // task.batch_size
    for call, length in RUNS:
        found = scores.at(call, functools.partial(_build, call, epoch), Setting(), length)
        title = f"`{call}`" + (f", {length} times as long" if length > 1 else "")
        has_diverged = np.max(found.losses) > start
        cells[title] = "diverged" if has_diverged else f"{found.loss / adam:.2f}"
    return cells


def main(data: Path, out: Path) -> str:
    columns = [measure(name, data, out) for name in TASKS]
    rows = [[key, *(column[key] for column in columns)] for key in columns[0]]
    return table(["", *TASKS], rows)


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
