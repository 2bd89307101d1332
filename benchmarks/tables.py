"""Generalized linear models on raw CSV files, with their minima in float64."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special
from sklearn import linear_model


class Family(NamedTuple):
    loss: Callable[..., Any]  # of the linear predictor z and the target, in JAX
    derivatives: Callable[..., Any]  # the loss and its first two, in NumPy
    link: Callable[[float], float]


FAMILIES = {
    "squared": Family(
        lambda z, y: (z - y) ** 2 / 2,
        lambda z, y: ((z - y) ** 2 / 2, z - y, np.ones_like(z)),
        lambda mean: mean,
    ),
    "logistic": Family(
        lambda z, y: jax.nn.softplus(z) - y * z,
        lambda z, y: (np.logaddexp(0, z) - y * z, (p := special.expit(z)) - y, p * (1 - p)),
        special.logit,
    ),
    "Poisson": Family(
        lambda z, y: jnp.exp(z) - y * z,
        lambda z, y: (np.exp(z) - y * z, np.exp(z) - y, np.exp(z)),
        np.log,
    ),
    "gamma": Family(
        lambda z, y: y * jnp.exp(-z) + z,
        lambda z, y: ((r := y * np.exp(-z)) + z, 1 - r, r),
        np.log,
    ),
}
# For each half: the tables, each with its family, its target and the columns to drop.
HALVES = {
    "used to choose the constants": {
        "california_housing": ("squared", "median_house_value"),
        "adult": ("logistic", "income"),
        "spambase": ("logistic", "spam"),
        "diamonds": ("gamma", "price"),
        "bike_hour": ("Poisson", "count", "dateday", "casual", "registered"),
        "magic": ("logistic", "class"),
    },
    "held out": {
        "wine_quality": ("squared", "quality"),
        "insurance_datacar": ("Poisson", "numclaims", "clm", "claimcst0", "X_OBSTAT_"),
        "bank_full": ("logistic", "term deposit"),
        "bank_additional": ("logistic", "y"),
        "credit_default": ("logistic", "default_payment_next_month", "ID"),
        "abalone": ("Poisson", "rings"),
    },
}
_TABLES = {name: spec for half in HALVES.values() for name, spec in half.items()}


class Table:
    """The last column of `features` is the intercept's, which has no penalty."""

    def __init__(self, data: Path, name: str):
        self.family, target, *dropped = _TABLES[name]
        separator = ";" if name == "bank_additional" else ","
        frame = pd.read_csv(data / "tables" / f"{name}.csv.gz", sep=separator)
        frame = frame.drop(columns=dropped).dropna()
        targets = frame.pop(target)
        if self.family == "logistic":
            targets = targets == max(targets)
        self.targets = targets.to_numpy(float)
        columns = pd.get_dummies(frame).to_numpy(float)
        self.features = np.ascontiguousarray(np.c_[columns, np.ones(len(frame))])
        self.data = self.features.astype("f"), self.targets.astype("f")
        self.start = np.zeros(self.features.shape[1], "f")

    def loss(self, w: jax.Array, batch: Any) -> jax.Array:
        penalty = w[:-1] @ w[:-1] / (2 * len(self.targets))
        return FAMILIES[self.family].loss(batch[0] @ w, batch[1]).mean() + penalty

    def _derivatives(self, w: np.ndarray) -> Any:
        return FAMILIES[self.family].derivatives(self.features @ w, self.targets)

    def value(self, w: Any) -> float:
        w = np.asarray(w, float)
        return self._derivatives(w)[0].mean() + w[:-1] @ w[:-1] / (2 * len(self.targets))

    @functools.cached_property
    def levels(self) -> tuple[float, float]:
        """f₀, the minimum with the intercept alone, and f*, by Newton's method."""
        w, ridge = np.zeros(len(self.start)), np.append(np.ones(len(self.start) - 1), 0)
        w[-1] = FAMILIES[self.family].link(self.targets.mean())
        first = self.value(w)
        for _ in range(30):
            _, slopes, bends = self._derivatives(w)
            hessian = (self.features.T * bends) @ self.features + np.diag(ridge)
            step = np.linalg.solve(hessian, self.features.T @ slopes + ridge * w)
            w = min((w - step / 2**k for k in range(4)), key=self.value)
        return first, self.value(w)

    def by_scikit_learn(self, tol: float) -> np.ndarray:
        """With its fastest solver for raw columns, in float64."""
        newton = {"solver": "newton-cholesky", "tol": tol}
        alpha = 1 / len(self.targets)
        model = {
            "squared": linear_model.Ridge(solver="cholesky"),
            "logistic": linear_model.LogisticRegression(**newton),
            "Poisson": linear_model.PoissonRegressor(alpha=alpha, **newton),
            "gamma": linear_model.GammaRegressor(alpha=alpha, **newton),
        }[self.family].fit(self.features[:, :-1], self.targets)
        return np.append(model.coef_, model.intercept_)

    def gap(self, w: Any) -> float:
        first, least = self.levels
        return (self.value(w) - least) / (first - least)
