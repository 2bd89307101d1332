"""L1 problems: untuned proximal methods beside tuned ProxSVRG, nemos and SAGA."""

import functools
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import nemos
import numpy as np
import optax
from scipy import optimize, special
from sklearn.linear_model._sag import sag_solver  # the only way to SAGA for a lasso

import optax_polyak as polyak
from benchmarks.convex import EPOCHS, MAX_DIGITS, digits, measure
from benchmarks.options import parse_folders
from benchmarks.timing import seconds
from optax_polyak._experiments.curves import run_curve, table
from optax_polyak._experiments.data.libsvm import read_table
from optax_polyak._experiments.problems import Problem
from optax_polyak._experiments.results import Results


class Fit(NamedTuple):
    loss: Callable[..., Any]  # of the linear predictor and a label of 0 or 1
    link: Callable[[float], float]
    nemos: dict[str, Any]
    saga: str | None


def _softplus_poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(z) - y * jnp.log(jax.nn.softplus(z))


FITS = {
    "squared": Fit(optax.l2_loss, float, {"observation_model": "Gaussian"}, "squared"),
    "logistic": Fit(
        optax.sigmoid_binary_cross_entropy,
        special.logit,
        {"observation_model": "Bernoulli"},
        "log",
    ),
    "Poisson": Fit(lambda z, y: jnp.exp(z) - y * z, math.log, {}, None),
    # The one model for which nemos derives its step size and batch size from the data.
    "softplus Poisson": Fit(
        _softplus_poisson,
        lambda mean: math.log(math.expm1(mean)),
        {"inverse_link_function": jax.nn.softplus},
        None,
    ),
}
# The data set, the loss, and the strength as a share of that which removes every weight.
CASES = [
    ("duke", "logistic", 0.1),
    ("phishing", "squared", 0.003),
    ("phishing", "Poisson", 0.01),
    ("dna_scale", "squared", 0.02),
    ("dna_scale", "softplus Poisson", 0.01),
]
HELD_OUT = [("ijcnn1", "logistic", 0.01), ("mushrooms", "softplus Poisson", 0.01)]
UNTUNED = ("adasvrps", "adasvrls")


class Lasso(NamedTuple):
    problem: Problem  # its last feature is 1, and has no penalty
    strength: float
    objective: Callable[[np.ndarray], float]


def build(path: Path, fit: Fit, share: float) -> Lasso:
    """The start is the best fit of the intercept alone, which is also nemos's."""
    rows = read_table(path)
    labels = np.array(rows.labels, float)
    y = 1.0 * (labels == labels.max())
    data = np.c_[rows.features.toarray(), np.ones(len(y))], y
    start = np.append(np.zeros(rows.features.shape[1]), fit.link(y.mean()))

    def loss(w: jax.Array, batch: Any) -> jax.Array:
        return fit.loss(batch[0] @ w, batch[1]).mean()

    smooth = functools.partial(
        jax.jit(jax.value_and_grad(loss)), batch=jax.device_put(data)
    )
    strength = share * float(abs(smooth(start)[1]).max())
    strengths = np.append(np.full(len(start) - 1, strength), 0)

    def split(u: np.ndarray) -> tuple[float, np.ndarray]:
        """Smooth in the positive and negative parts of the weights."""
        up, down = u.reshape(2, -1)
        value, grad = smooth(up - down)
        return value + strengths @ (up + down), np.r_[strengths + grad, strengths - grad]

    first = np.maximum(np.r_[start, -start], 0)
    options = {"ftol": 0, "gtol": 1e-12, "maxcor": 30}
    bounds = optimize.Bounds(0)
    f_star = optimize.minimize(split, first, jac=True, bounds=bounds, options=options).fun
    problem = Problem(loss, start, data, float(f_star), 0.0, polyak.l1(strengths))
    return Lasso(problem, strength, lambda w: float(smooth(w)[0] + strengths @ abs(w)))


def by_nemos(lasso: Lasso, fit: Fit, epochs: int) -> np.ndarray:
    features, y = lasso.problem.data
    is_squared = fit.saga == "squared"  # for which nemos has no factor of 1/2
    model = nemos.glm.GLM(
        regularizer="Lasso",
        regularizer_strength=lasso.strength * (1 + is_squared),
        solver_name="ProxSVRG",
        solver_kwargs={"maxiter": epochs, "tol": 0.0},
        **fit.nemos,
    ).fit(features[:, :-1], y)
    return np.r_[model.coef_, model.intercept_]


def by_saga(lasso: Lasso, fit: Fit, epochs: int) -> np.ndarray:
    """Its epoch is one pass, so it gets three for each of the others'."""
    features, y = lasso.problem.data
    return sag_solver(
        np.ascontiguousarray(features[:, :-1]),
        y,
        loss=fit.saga,
        alpha=0.0,
        beta=lasso.strength * len(y),
        max_iter=3 * epochs,
        tol=0.0,
        random_state=0,
        warm_start_mem={"coef": lasso.problem.params[:, None].copy()},
        is_saga=True,
    )[0]


def time_peer(solve: Callable[[int], np.ndarray], lasso: Lasso) -> dict[str, float]:
    """nemos compiles at every fit, so its set-up is found from a fit of one epoch."""
    found = []
    solve(1)
    short = seconds(lambda: solve(1))
    whole = seconds(lambda: found.append(solve(EPOCHS)))
    run = max(whole - short, 0) * EPOCHS / (EPOCHS - 1)
    gaps = [
        lasso.objective(w) - lasso.problem.f_star for w in (lasso.problem.params, *found)
    ]
    return {"gap": gaps, "run": run, "set-up": whole - run}


def time_ours(lasso: Lasso, batch_size: int) -> dict[str, float]:
    jax.clear_caches()
    opt = polyak.adasvrps(batch_size / lasso.problem.num_rows)
    fit = functools.partial(
        run_curve, lasso.problem, opt, batch_size=batch_size, epochs=EPOCHS, seed=0
    )
    first, run = seconds(fit), seconds(fit)
    return {"run": run, "set-up": first - run}


def compare(results: Results, data: Path, name: str, fit_name: str, share: float) -> Any:
    title, fit = f"{name}, {fit_name}", FITS[fit_name]
    lasso = build(data / f"{name}.bz2", fit, share)
    features = lasso.problem.data[0]
    size, curvature = round(len(features) ** 0.5), np.mean(np.sum(features**2, axis=1))
    best = measure(results, title, lasso.problem, curvature, size, UNTUNED)
    times = [results.curve(title, "times", 0, functools.partial(time_ours, lasso, size))]
    peers = {"nemos": by_nemos} | ({"SAGA": by_saga} if fit.saga else {})
    for peer, solve in peers.items():
        run = functools.partial(time_peer, functools.partial(solve, lasso, fit), lasso)
        times.append(results.curve(title, peer, 0, run))
    found = [np.median(digits(results, title, m)) for m in (best, *UNTUNED, *peers)]
    cells = [f"{t['run']:.2f} + {max(t['set-up'], 0):.1f}" for t in times]
    blank = [""] * (fit.saga is None)
    return found[:3], [title, *(f"{x:.1f}" for x in found), *blank, *cells, *blank]


def main(data: Path, out: Path) -> str:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the peers warn that they stop before converging
    results = Results(out, "lasso", {"epochs": EPOCHS, "most digits": MAX_DIGITS})
    found, rows = zip(
        *(compare(results, data, *case) for case in CASES + HELD_OUT), strict=True
    )
    leads = np.array(found)[:, 1:] - np.array(found)[:, :1]
    footer = [
        [label, "", *(f"{x:+.2f}" for x in values), *[""] * 5]
        for label, values in {
            "Mean lead": leads.mean(0),
            "Least lead": leads.min(0),
        }.items()
    ]
    times = (f"{name}, s" for name in ("adasvrps", "nemos", "SAGA"))
    return table(
        ["Problem", "best ProxSVRG", *UNTUNED, "nemos", "SAGA", *times], [*rows, *footer]
    )


if __name__ == "__main__":
    print(main(*parse_folders(__doc__)))
