"""`auto_adamw` with one part turned off, on a task that needs the part."""

import functools
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import optax_polyak as polyak
from benchmarks.networks import ours
from benchmarks.networks.report import with_spread
from benchmarks.networks.scores import Score, Scores
from benchmarks.networks.training import Factory, Setting
from optax_polyak._experiments.curves import table
from optax_polyak._heuristics.auto_adamw import (
    moments,
    norms,
    orthogonal,
    step,
    step_size,
    units,
)


def _ones(params: Any, *_: Any) -> jax.Array:
    return jnp.ones(len(params))


def _none(params: Any, *_: Any) -> jax.Array:
    return jnp.zeros(len(params), bool)


# What is turned off -> the task, and the module with the names that are replaced in it.
ABLATIONS: dict[str, tuple[str, Any, dict[str, Any]]] = {
    "Clipping": ("Corrupt rows", norms, {"_CLIP": 1e9, "_CORRUPT": 1e9}),
    "Adam's division by √v": ("Sparse factors", moments, {"_EPSILON": 1.0}),
    "Its longer memory": ("Rare class", norms, {"_LONGEST_STRETCH": 1}),
    "Orthogonalization": ("Deep narrow MLP", orthogonal, {"_QUINTIC": (1, 0, 0)}),
    "First unit": ("Deep narrow MLP", step, {"first_units": _ones}),
    "Its factor for outputs": ("PINN, Burgers", units, {"_OUTPUT_FACTOR": 2}),
    "Growth": ("Sparse factors", units, {"_LARGEST_UNIT": 0}),
    "Its bound of 4": ("MLP, letters", units, {"_LARGEST_UNIT": 1e30}),
    "Kept units": ("Word factors", units, {"_LARGEST_KEPT": 0}),
    "The prior's decay": ("Word factors", step_size, {"_DECAY": 1e-9}),
    # The share then rises as if every slope were positive.
    "Search": ("SIREN", step_size, {"_GAIN": 1e-5, "_OFFSET": 1e6}),
    "Lengthening": ("GPT", step_size, {"_LENGTHENING": 1}),
    "Back-off": ("Deep narrow MLP", step_size, {"_LARGEST_RISE": 1}),
    "Recovery": ("Sparse factors", step_size, {"_RECOVERY": 0}),
    "Pretrained leaves": ("Nearby target", step, {"trained_leaves": _none}),
}


def _frozen_at_first(steps: Any, setting: Setting, momentum: float | None) -> Any:
    return polyak.auto_adamw(steps, step_scale=lambda t: jnp.float32(t >= steps / 4))


def _without(scores: Scores, factory: Factory, module: Any, names: dict[str, Any]) -> Score:
    """Caches hold the traces of the step, with the values that they first saw."""
    try:
        jax.clear_caches()
        with mock.patch.multiple(module, **names):
            return ours.score(scores, functools.partial(factory))
    finally:
        jax.clear_caches()


def report(data: Path, out: Path) -> str:
    rows = []
    for part, (task, module, names) in ABLATIONS.items():
        scores = Scores(task, data, out)
        factory = _frozen_at_first if part == "Its bound of 4" else ours.default
        found = ours.score(scores, factory), _without(scores, factory, module, names)
        rows.append([part, task, *map(with_spread, found)])
    return table(["Turned off", "Task", "With it", "Without it"], rows)
