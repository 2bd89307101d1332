"""`adasps` and `adasls` on networks, with each direction, restarts and momentum."""

import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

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
DIRECTIONS = {
    "gradient": None,
    "RMS": optax.scale_by_rms(0.999, bias_correction=True),
    "Adam": optax.scale_by_adam(),
    # `direction` ignores the sign. The rates set the two kinds of leaves' relative steps.
    "Muon": optax.contrib.muon(
        1.0, adam_learning_rate=0.2, muon_weight_dimension_numbers=peers.hidden_matrices
    ),
}
SEEDS, NEVER = range(2), 2**30


class Variant(NamedTuple):
    """Traced, so that a method compiles once for each direction."""

    rate: float  # the reciprocal of `c_scale`
    restart_every: int
    momentum: float


def _build(name: str, direction: str, steps: Any, variant: Variant, _: None) -> Any:
    return getattr(polyak, name)(
        1 / variant.rate,
        restart_every=variant.restart_every,
        momentum=variant.momentum,
        direction=DIRECTIONS[direction],
    )


def measure(name: str, data: Path, out: Path) -> dict[tuple[str, ...], str]:
    """Each method's test loss over tuned Adam's."""
    scores = Scores(name, data, out / "directions")
    scores.seeds, task = SEEDS, scores.task
    untrained = task.init(jax.random.key(0))
    start = float((task.score or task.loss)(untrained, task.test, jax.random.key(0)))
    adam, sgd = scores.adam().loss, scores.tuned("SGD", peers.sgd, Setting(0.1)).loss
    cells: dict[tuple[str, ...], str] = {
        ("Tuned Adam's loss", "", ""): f"{adam:.3g}",
        ("Tuned SGD", "", ""): f"{sgd / adam:.2f}",
    }
    epoch = len(task.train[0]) // task.batch_size
    options = {
        "": (NEVER, 0.0),
        "restarts": (epoch, 0.0),
        "momentum": (NEVER, 0.9),
        "both": (epoch, 0.9),
    }
    for method, direction in itertools.product(("adasps", "adasls"), DIRECTIONS):
        factory = functools.partial(_build, method, direction)
        for label, option in options.items():
            found = scores.at(f"{method}, {direction}", factory, Variant(1.0, *option))
            has_diverged = np.max(found.losses) > 1.1 * start
            cell = "diverged" if has_diverged else f"{found.loss / adam:.2f}"
            cells[f"`{method}`", direction, label] = cell
    return cells


def main(data: Path, out: Path) -> str:
    columns = [measure(name, data, out) for name in TASKS]
    rows = [[*key, *(column[key] for column in columns)] for key in columns[0]]
    return table(["Method", "Direction", "With", *TASKS], rows)


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
