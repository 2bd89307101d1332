"""The convex problems on which the untuned methods are judged, split by data set."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from scipy import sparse, special
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

from optax_polyak._experiments import newton, problems
from optax_polyak._experiments.data.libsvm import read_table


def _squares(z: np.ndarray, y: np.ndarray) -> Any:
    error = z - y[:, None]
    return error**2 / 2, error, np.ones_like(z)[..., None]


def _huber(z: np.ndarray, y: np.ndarray) -> Any:
    error = z - y[:, None]
    inside = 1.0 * (abs(error) <= 1)
    return special.huber(1, error), np.clip(error, -1, 1), inside[..., None]


def _poisson(z: np.ndarray, y: np.ndarray) -> Any:
    return np.exp(z) - y[:, None] * z, np.exp(z) - y[:, None], np.exp(z)[..., None]


def _softmax(z: np.ndarray, y: np.ndarray) -> Any:
    p, identity = special.softmax(z, axis=1), np.eye(z.shape[1])
    bend = p[:, :, None] * (identity - p[:, None, :])
    return -special.log_softmax(z, axis=1) * identity[y], p - identity[y], bend


def _signs(y: np.ndarray) -> np.ndarray:
    return np.where(y == y.max(), 1.0, -1.0)


def _targets(y: np.ndarray) -> np.ndarray:
    return _signs(y) if len(set(y)) == 2 else y


class Fit(NamedTuple):
    labels: Callable[[np.ndarray], np.ndarray]
    loss: Callable[..., Any]  # in JAX
    derivatives: newton.Derivatives  # the same in NumPy, for the reference optimum


FITS = {
    "logistic": Fit(_signs, lambda z, y: jax.nn.softplus(-y * z), newton.logistic),
    "least squares": Fit(_targets, optax.l2_loss, _squares),
    "Huber": Fit(_targets, optax.huber_loss, _huber),
    "Poisson": Fit(lambda y: np.maximum(y, 0), lambda z, y: jnp.exp(z) - y * z, _poisson),
    "softmax": Fit(
        lambda y: np.unique(y, return_inverse=True)[1],
        optax.softmax_cross_entropy_with_integer_labels,
        _softmax,
    ),
}
# For each half: the data sets, each with its losses and their batch sizes.
HALVES: dict[str, dict[str, dict[str, tuple[int, ...]]]] = {
    "used to choose the defaults": {
        "duke": {"logistic": (1, 8), "least squares": (4,)},
        "w8a": {"logistic": (128,), "Huber": (256,)},
        "phishing": {"logistic": (64,), "least squares": (256,), "Poisson": (16,)},
        "svmguide1": {"logistic": (1, 16, 256), "Huber": (4,)},
        "rcv1_rebuilt": {"logistic": (256,)},
        "dna_scale": {"softmax": (4, 32, 256), "Poisson": (8,)},
        "trec tf-idf": {"logistic": (32,), "softmax": (128,)},
        "trec counts": {"logistic": (64,), "least squares": (32,)},
        "strongly convex, interpolated": {"quadratic": (1,)},
        "convex, not interpolated": {"quadratic": (1,)},
    },
    "held out": {
        "ijcnn1": {"logistic": (64,), "least squares": (256,), "Huber": (128,)},
        "a9a": {"logistic": (64, 256), "Poisson": (128,), "least squares": (32,)},
        "mushrooms": {"logistic": (4, 64), "Huber": (16,)},
        "cpusmall": {"least squares": (1, 64), "Huber": (16,), "Poisson": (8, 256)},
        "sst2 tf-idf": {"logistic": (64,), "least squares": (32,)},
        "sst2 counts": {"logistic": (32,), "Huber": (128,)},
        "strongly convex, not interpolated": {"quadratic": (1,)},
        "convex, interpolated": {"quadratic": (1,)},
    },
}


_VECTORIZERS = {"tf-idf": TfidfVectorizer, "counts": CountVectorizer}


@functools.lru_cache(maxsize=1)
def _read(data: Path, name: str) -> tuple[Any, np.ndarray]:
    corpus, _, weights = name.partition(" ")
    if weights:
        rows = pd.read_csv(data / "text" / f"{corpus}_train.csv.gz")
        words = _VECTORIZERS[weights](dtype=np.float64).fit_transform(rows["text"])
        return problems.compact(words), rows["label"].to_numpy(float)
    table = read_table(data / f"{name}.bz2")
    return problems.compact(table.features), np.array(table.labels, dtype=float)


def build(name: str, fit_name: str, data: Path) -> tuple[problems.Problem, float]:
    """The problem, and a rough curvature that centres the grid of step sizes."""
    if fit_name == "quadratic":
        return problems.quadratic(*problems.QUADRATICS[name]), 10.0
    features, labels = _read(data, name)
    fit = FITS[fit_name]
    labels = fit.labels(labels)
    outputs = (int(labels.max()) + 1,) if fit_name == "softmax" else ()

    def loss(weights: jax.Array, batch: Any) -> jax.Array:
        penalty = jnp.sum(weights**2) / (2 * len(labels))
        return fit.loss(batch[0] @ weights, batch[1]).mean() + penalty

    f_star = newton.minimum(features, labels, fit.derivatives, *outputs)
    start = np.zeros((features.shape[1], *outputs))
    curvature = sparse.csr_array(features).power(2).sum() / len(labels)
    f_min = min(0, *labels - special.xlogy(labels, labels)) if fit_name == "Poisson" else 0
    problem = problems.Problem(loss, start, (features, labels), f_star, float(f_min))
    return problem, float(curvature)


def cases(half: str) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    for name, fits in HALVES[half].items():
        for fit_name, batch_sizes in fits.items():
            yield name, fit_name, batch_sizes
