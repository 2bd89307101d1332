"""The defaults of `adasps` and `adasls` on every data set, and each safeguard's effect."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_polyak as polyak
from benchmarks import glms
from benchmarks.options import parse_folders
from optax_polyak._base.descent import descend, parts_of
from optax_polyak._experiments.curves import table
from optax_polyak._experiments.results import Results
from optax_polyak._methods.safeguards import Safeguarded

METHODS, SEEDS = ("adasps", "adasls"), range(5)
MOST_DIGITS = 5  # which float32 allows
# The field of `Safeguarded`, and the value that removes that part. These have one seed.
WITHOUT = {
    "the warm-up's rise": ("first_share", 1.0),
    "the means": ("window", 1e9),
    "the resets": ("fall", 0.0),
    "the doubling": ("rise", 1.0),
    "the limit of a doubling": ("rise", 1e9),
    "the batch's own cap": ("own_cap", 1e9),
    "the factor": ("boost", 1.0),
}
KNOWN = "the factor of 8"


def _guarded(name: str, is_known: bool) -> Any:
    """The fields are traced, so that all variants share one compilation."""

    def replaced(rule: Any, fields: dict[str, Any]) -> Any:
        if isinstance(rule, Safeguarded):
            return dataclasses.replace(rule, **fields)
        return dataclasses.replace(rule, inner=replaced(rule.inner, fields))

    def make(steps: int, fields: dict[str, Any]) -> Any:
        parts = parts_of(getattr(polyak, name)(total_steps=steps if is_known else None))
        return descend(parts, rule=replaced(parts.rule, fields))

    rule = parts_of(getattr(polyak, name)()).rule
    rule = rule if isinstance(rule, Safeguarded) else rule.inner
    names = [*(field for field, _ in WITHOUT.values()), "known_boost"]
    return make, {field: float(getattr(rule, field)) for field in names}


def _variants() -> dict[str, tuple[Any, Any, Iterable[int]]]:
    found: dict[str, Any] = {}
    for name in METHODS:
        make, fields = _guarded(name, is_known=False)
        paper = functools.partial(getattr(polyak, name), safeguard=False)
        found[name] = make, fields, SEEDS
        found[f"{name}, paper"] = lambda *_, paper=paper: paper(), None, SEEDS
        for part, (field, value) in WITHOUT.items():
            found[f"{name}, {part}"] = make, fields | {field: value}, [0]
        make, _ = _guarded(name, is_known=True)
        found[f"{name}, known"] = make, fields, SEEDS
        found[f"{name}, {KNOWN}"] = make, fields | {"known_boost": 1.0}, [0]
    return found


VARIANTS = _variants()


def _sgd(steps: int, rate: Any) -> Any:
    return optax.sgd(lambda t: rate * (1 - t / steps))


def measure(glm: glms.GLM) -> dict[str, Any]:
    """For each variant, the relative gaps by batch size, start and seed."""
    least, on_device = glm.minimum(), jax.device_put(glm)
    curvature = (glm.features**2).sum(1).mean() * max(
        1, (glm.family == 2) * glm.targets.mean()
    )
    found: dict[str, Any] = {name: [] for name in (*VARIANTS, "SGD")}
    for size, start in itertools.product(glms.EPOCHS, glm.starts()):
        rows = [glms.loader(len(glm.targets), size, seed) for seed in SEEDS]

        def gaps(
            make: Any, setting: Any, seeds: Any, run: Any = (start, rows, size)
        ) -> Any:
            start, rows, size = run
            seeds = seeds if size else [0]  # on all the rows the seeds do not differ
            ends = [
                glm.value(glms.train(make, setting, on_device, start, rows[k]))
                for k in seeds
            ]
            ratios = (np.array(ends) - least) / (glm.value(start) - least)
            return np.resize(
                np.nan_to_num(ratios, nan=1e30, posinf=1e30), len(SEEDS)
            ).tolist()

        for name, variant in VARIANTS.items():
            found[name].append(gaps(*variant))
        rates = 10 ** np.arange(-3, 3.1, 0.5) / curvature
        best = min(rates, key=lambda rate, gaps=gaps: gaps(_sgd, rate, [0])[0])
        found["SGD"].append(gaps(_sgd, best, SEEDS))
    return found


def factorization() -> dict[str, float]:
    """For each variant, the highest last loss over the first, from near a saddle."""
    rng = np.random.default_rng(0)
    ratings = jnp.asarray(rng.normal(size=(40, 3)) @ rng.normal(size=(3, 40)))
    start, cells = (
        0.01 * rng.normal(size=(2, 40, 3)),
        rng.integers(40, size=(5, 1500, 2, 32)),
    )

    def loss(w: jax.Array, cells: jax.Array) -> jax.Array:
        return jnp.mean(((w[0, cells[0]] * w[1, cells[1]]).sum(1) - ratings[*cells]) ** 2)

    @functools.partial(jax.jit, static_argnums=0)
    def worst(make: Any, setting: Any) -> jax.Array:
        opt, every = make(cells.shape[1], setting), np.indices((40, 40)).reshape(2, -1)

        def step(run: Any, cells: jax.Array) -> Any:
            value, grad = jax.value_and_grad(loss)(run[0], cells)
            more = {"value": value, "value_fn": loss, "cells": cells}
            updates, state = opt.update(grad, run[1], run[0], **more)
            return (run[0] + updates, state), None

        def last(cells: jax.Array) -> jax.Array:
            w = jnp.asarray(start)
            return loss(jax.lax.scan(step, (w, opt.init(w)), cells)[0][0], every)

        return jax.lax.map(last, cells).max() / jnp.mean(ratings**2)

    return {name: float(worst(*variant[:2])) for name, variant in VARIANTS.items()}


def report(results: dict[str, dict[str, Any]]) -> str:
    gaps = {k: np.array([r[k] for r in results.values()]) for k in (*VARIANTS, "SGD")}
    digits = {k: -np.log10(np.clip(x, 10.0**-MOST_DIGITS, 10)) for k, x in gaps.items()}
    rows, parts, rises, saddle = [], {}, [], factorization()
    for name in METHODS:
        for variant, peer in (("paper", None), (None, "paper"), ("known", "SGD")):
            key = f"{name}, {variant}" if variant else name
            row = [
                key,
                f"{digits[key].mean():.2f}",
                (gaps[key] > 1).sum(),
                f"{gaps[key].max():.2g}",
            ]
            if peer:
                lead = (digits[key] - digits.get(f"{name}, {peer}", digits["SGD"])).mean(-1)
                row += [f"{lead.mean():+.2f}", (lead < -1).sum()]
                rises += [
                    f"{key}: {[*results][p]}, run {r}, {gaps[key][p, r].max():.3g}"
                    for p, r in np.argwhere((gaps[key] > 1).any(-1))
                ]
            rows.append([*row, "", ""][:6])
        for part in ("nothing", *WITHOUT, KNOWN):
            base = f"{name}, known" if part == KNOWN else name
            key = name if part == "nothing" else f"{name}, {part}"
            change = (digits[key] - digits[base])[..., 0].mean()
            parts.setdefault(part, [part]).append(
                f"{change:+.2f}, {(gaps[key][..., 0] > 1).sum()}, {saddle[key]:.0e}"
            )
    header = ["", "digits", "above the start", "worst gap", "lead", "a digit behind"]
    count = f"{len(results)} problems, {gaps['SGD'].size} runs of each method"
    rows.append(["SGD", f"{digits['SGD'].mean():.2f}", (gaps["SGD"] > 1).sum(), "", "", ""])
    ablation = table(["Without", *METHODS], parts.values())
    return "\n".join([count, table(header, rows), ablation, *rises])


def main(data: Path, out: Path) -> str:
    results = Results(out, "safeguards", {"epochs": [*glms.EPOCHS.values()]})
    return report(
        {
            name: results.curve(name, "all", 0, functools.partial(measure, glm))
            for name, glm in glms.problems(data)
        }
    )


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
