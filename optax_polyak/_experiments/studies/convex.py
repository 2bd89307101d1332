"""The paper's convex experiments, with the settings of its tables."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import optax
from tqdm import tqdm

import optax_polyak as polyak
from optax_polyak._experiments import problems
from optax_polyak._experiments.curves import epochs_at_equal_cost, run_curve
from optax_polyak._experiments.data import sources
from optax_polyak._experiments.results import Results

Methods = dict[str, tuple[optax.GradientTransformation, int]]  # with their epochs


class Study(NamedTuple):
    problem: problems.Problem
    batch_size: int
    methods: Methods


class Tuned(NamedTuple):
    """One column of the paper's table for LIBSVM."""

    batch_size: int
    c_scale: float
    gamma_max: float
    decsps_cap: float
    sgd_rate: float
    sgd_decay: float
    adagrad_rate: float
    adam_rate: float
    mu: float
    svrg_rate: float


TUNED = {
    "duke": Tuned(1, 0.5, 10.0, 200.0, 0.1, 0.0, 1.0, 1e-3, 100.0, 1e-2),
    "rcv1": Tuned(64, 1.0, 1e3, 100.0, 100.0, 0.5, 10.0, 1e-2, 1e-4, 100.0),
    "ijcnn1": Tuned(64, 2.0, 1e3, 100.0, 100.0, 0.5, 10.0, 1e-2, 1e-4, 10.0),
    "w8a": Tuned(128, 0.5, 1e3, 100.0, 100.0, 0.5, 10.0, 1e-2, 1e-4, 10.0),
}


def _sgd(rate: float, decay: float) -> optax.GradientTransformation:
    return optax.inject_hyperparams(optax.sgd)(lambda t: rate / (t + 1.0) ** decay)


def synthetic(data: Path | None, epochs: int) -> dict[str, Study]:
    decaying = polyak.decaying_refresh(0.1)
    # Built once, since the four problems can then share each compilation.
    shared = {
        "AdaSPS": polyak.adasps(safeguard=False),
        "AdaSLS": polyak.adasls(safeguard=False, max_learning_rate=10.0),
        "AdaSVRPS": polyak.adasvrps(decaying, mu=10.0),
        "AdaSVRLS": polyak.adasvrls(decaying, mu=10.0, max_learning_rate=0.1),
        "SPS": polyak.sps(),
        "SPS_max": polyak.sps(max_learning_rate=1e-3),
        "SLS": polyak.sls(),
        "DecSPS": polyak.decsps(),
        "SVRG": polyak.svrg(1e-2, polyak.periodic_refresh(50)),
    }
    studies = {}
    for name, (strongly_convex, interpolated) in problems.QUADRATICS.items():
        decayed = (1.0, 1.0) if strongly_convex else (0.1, 0.5)
        methods = {**shared, "SGD": _sgd(*((1e-2, 0.0) if interpolated else decayed))}
        studies[name] = Study(
            problems.quadratic(strongly_convex, interpolated),
            1,
            {method: (optimizer, epochs) for method, optimizer in methods.items()},
        )
    return studies


def _libsvm_methods(tuned: Tuned, rows: int) -> dict[str, optax.GradientTransformation]:
    prob = min(tuned.batch_size / rows, 1)
    every_epoch = polyak.periodic_refresh(math.ceil(rows / tuned.batch_size))
    proxy: dict[str, Any] = {"mu": tuned.mu, "c_scale": tuned.c_scale}
    return {
        "AdaSPS": polyak.adasps(tuned.c_scale, safeguard=False),
        "AdaSLS": polyak.adasls(
            tuned.c_scale, safeguard=False, max_learning_rate=tuned.gamma_max
        ),
        "AdaSVRPS": polyak.adasvrps(prob, **proxy),
        "AdaSVRLS": polyak.adasvrls(prob, max_learning_rate=1 / tuned.mu, **proxy),
        "SPS": polyak.sps(),
        "SLS": polyak.sls(max_learning_rate=tuned.gamma_max),
        "DecSPS": polyak.decsps(max_learning_rate=tuned.decsps_cap),
        "SGD": _sgd(tuned.sgd_rate, tuned.sgd_decay),
        "AdaGrad-Norm": polyak.adagrad_norm(tuned.adagrad_rate),
        "Adam": optax.inject_hyperparams(optax.adam)(tuned.adam_rate),
        "SVRG": polyak.svrg(tuned.svrg_rate, every_epoch),
        "AdaSVRG": polyak.adasvrg(every_epoch),
    }


def libsvm(data: Path | None, epochs: int) -> dict[str, Study]:
    studies = {}
    for name, tuned in TUNED.items():
        title, features, labels = sources.paper_set(name, data)
        methods = {
            method: (optimizer, epochs_at_equal_cost(optimizer, epochs))
            for method, optimizer in _libsvm_methods(tuned, len(labels)).items()
        }
        studies[title] = Study(
            problems.logistic(features, labels), tuned.batch_size, methods
        )
    return studies


def probability(data: Path | None, epochs: int) -> dict[str, Study]:
    problem = problems.logistic(*sources.paper_set("w8a", data)[1:])
    tuned = TUNED["w8a"]
    adasvrps = functools.partial(polyak.adasvrps, mu=tuned.mu, c_scale=tuned.c_scale)
    decaying = adasvrps(polyak.decaying_refresh(0.1))
    return {
        f"w8a, B = {size}": Study(
            problem,
            size,
            {
                "AdaSVRPS, p = B/n": (adasvrps(min(size / problem.num_rows, 1)), epochs),
                "AdaSVRPS, p = 1/(0.1t + 1)": (decaying, epochs),
            },
        )
        for size in (32, 128)
    }


# Each experiment, with its default number of epochs.
EXPERIMENTS: dict[str, tuple[Callable[[Path | None, int], dict[str, Study]], int]] = {
    "synthetic": (synthetic, 100),
    "libsvm": (libsvm, 20),
    "probability": (probability, 50),
}


def run(
    name: str, data: Path | None, out: Path, *, epochs: int | None, seeds: int
) -> Results:
    build, default_epochs = EXPERIMENTS[name]
    epochs = epochs or default_epochs
    studies = build(data, epochs)
    optima = {title: f"{study.problem.f_star:.9g}" for title, study in studies.items()}
    results = Results(out, name, {"epochs": epochs, "optima": optima})
    total = seeds * sum(len(study.methods) for study in studies.values())
    with tqdm(total=total, desc=name, unit="run", disable=None) as bar:
        for title, (problem, batch_size, methods) in studies.items():
            results.problem(title).update(
                f_star=problem.f_star, rows=problem.num_rows, batch_size=batch_size
            )
            for method, (optimizer, length) in methods.items():
                curve = functools.partial(
                    run_curve, problem, optimizer, batch_size=batch_size, epochs=length
                )
                for seed in range(seeds):
                    results.curve(title, method, seed, functools.partial(curve, seed=seed))
                    bar.update()
            if name == "libsvm":  # its compiled loops would add up to a gigabyte
                jax.clear_caches()
    return results
