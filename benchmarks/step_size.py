"""`adasps` and `adasls` on every data set, beside tuned SGD and Optax's untuned methods."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks import glms
from benchmarks.options import parse_folders
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.results import Curve, Results

SEEDS = range(5)
MOST_DIGITS = 5  # which float32 allows
TUNED = "Tuned SGD"


def _decay(steps: int, rate: Any = 1.0) -> optax.Schedule:
    return lambda t: rate * (1 - t / steps)


# Each maps the number of steps and a rate, which only SGD reads, to an optimizer.
METHODS: dict[str, Callable[[int, Any], Any]] = {
    TUNED: lambda T, rate: optax.sgd(_decay(T, rate)),
    "adasps(total_steps=T)": lambda T, _: polyak.adasps(total_steps=T),
    "adasls(total_steps=T)": lambda T, _: polyak.adasls(total_steps=T),
    "adasps()": lambda T, _: polyak.adasps(),
    "adasls()": lambda T, _: polyak.adasls(),
    "adasps(safeguard=False)": lambda T, _: polyak.adasps(safeguard=False),
    "adasls(safeguard=False)": lambda T, _: polyak.adasls(safeguard=False),
    "dowg": lambda T, _: optax.contrib.dowg(_decay(T)),
    "dog": lambda T, _: optax.contrib.dog(_decay(T)),
    "prodigy": lambda T, _: optax.contrib.prodigy(_decay(T)),
    "momo": lambda T, _: optax.contrib.momo(_decay(T)),
    "polyak_sgd": lambda T, _: optax.polyak_sgd(scaling=_decay(T)),
}


def measure(glm: glms.GLM, method: str) -> Curve:
    """The last gap over the first, for each batch size and start, and for each seed."""
    least, on_device, found = glm.minimum(), jax.device_put(glm), []
    curvature = (glm.features**2).sum(1).mean()
    curvature *= max(1, (glm.family == 2) * glm.targets.mean())
    rates = 10 ** np.arange(-4, 3.1, 0.5) / curvature

    def gap(start: np.ndarray, size: int | None, seed: int, rate: float) -> float:
        rows = glms.loader(len(glm.targets), size, seed)
        end = glms.train(METHODS[method], rate, on_device, start, rows)
        ratio = (glm.value(end) - least) / (glm.value(start) - least)
        return float(np.nan_to_num(ratio, nan=1e30, posinf=1e30))

    for size, start in itertools.product(glms.EPOCHS, glm.starts()):
        on_first_seed = functools.partial(gap, start, size, 0)
        rate = min(rates, key=on_first_seed) if method == TUNED else 0.0
        seeds = SEEDS if size else [0]  # on all the rows the seeds do not differ
        found.append(np.resize([gap(start, size, k, rate) for k in seeds], len(SEEDS)))
    return {"gaps": found}


def report(title: str, gaps: dict[str, np.ndarray]) -> str:
    """The axes of `gaps` are the problem, the setting and the seed."""
    digits = {k: -np.log10(np.clip(x, 10.0**-MOST_DIGITS, 10)) for k, x in gaps.items()}
    rows = []
    for name, x in gaps.items():
        lead = digits[name] - digits[TUNED]
        by_seed, behind = lead.mean((0, 1)), (lead.mean(-1) < -1).sum()
        cells = f"{by_seed.mean():+.2f} ± {by_seed.std(ddof=1):.2f}", behind
        rows.append([name, *cells, (x > 1).sum(), (x > 10).sum(), f"{x.max():.2g}"])
    title = f"{title}: {len(x)} problems, {x.size} runs"
    header = ["lead", "a digit behind", "above the start", "over ten times", "worst gap"]
    return table([title, *header], rows)


def main(data: Path, out: Path) -> str:
    results = Results(out, "step_size", {"epochs": [*glms.EPOCHS.values()]})
    problems, gaps = dict(glms.problems(data)), {}
    for method in METHODS:
        runs = {k: functools.partial(measure, glm, method) for k, glm in problems.items()}
        gaps[method] = np.array(
            [results.curve(k, method, 0, runs[k])["gaps"] for k in runs]
        )
        jax.clear_caches()  # a process can map only so many executables
    is_held_out = np.array([title.split(",")[0] in glms.HELD_OUT for title in problems])
    held_out = {method: x[is_held_out] for method, x in gaps.items()}
    return "\n".join([report("All", gaps), report("Held out", held_out)])


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
