"""A generalized linear model on a sample of each data set, and a compiled run on it."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import sparse, special

from benchmarks import tables
from optax_polyak._experiments import newton
from optax_polyak._experiments.data.libsvm import read_table

FAMILIES = ("squared", "logistic", "Poisson")
_BINARY = [
    "a9a",
    "duke",
    "ijcnn1",
    "mushrooms",
    "phishing",
    "rcv1_rebuilt",
    "svmguide1",
    "w8a",
    "dna_scale",
]
# Every third data set in alphabetical order, and one of the three made-up designs. No
# constant was chosen on these.
HELD_OUT = {
    *("a9a", "bank_additional", "california_housing", "diamonds", "ijcnn1", "mushrooms"),
    *("spambase", "wine_quality", "correlated columns"),
}
_ROWS, _MOST_ENTRIES = 2000, 2 * 10**6
# For each batch size, the epochs. None is all the rows.
EPOCHS = {1: 3, 24: 10, 256: 40, None: 100}


class GLM(NamedTuple):
    """The last feature is the intercept's. Poisson's loss is the deviance."""

    family: int
    features: np.ndarray
    targets: np.ndarray

    def _terms(self, z: np.ndarray, y: np.ndarray) -> Any:
        loss, *rest = tables.FAMILIES[FAMILIES[self.family]].derivatives(z, y)
        return loss + (self.family == 2) * (special.xlogy(abs(y), abs(y)) - y), *rest

    def value(self, w: Any) -> float:
        w = np.asarray(w, float)
        with np.errstate(all="ignore"):
            mean = self._terms(self.features @ w, self.targets)[0].mean()
        return float(mean + w @ w / (2 * len(self.targets)))

    def minimum(self) -> float:
        def derivatives(z: np.ndarray, y: np.ndarray) -> Any:
            loss, slope, bend = self._terms(z, y[:, None])
            return loss, slope, bend[..., None]

        return newton.minimum(self.features, self.targets, derivatives)

    def starts(self) -> np.ndarray:
        """Zeros, and the intercept's fit."""
        starts = np.zeros((2, self.features.shape[1]), "f")
        starts[1, -1] = tables.FAMILIES[FAMILIES[self.family]].link(self.targets.mean())
        return starts


def _sample(family: str, features: Any, targets: np.ndarray) -> GLM:
    """Columns of zeros pad the width to a power of 4, so that sets share compiled code."""
    count = min(_ROWS, _MOST_ENTRIES // features.shape[1])
    rows = np.random.default_rng(0).permutation(len(targets))[:count]
    dense = sparse.csr_array(features)[rows].toarray().astype("f").astype(float)
    width = dense.shape[1] + 1
    padding = max(32, 2 * 4 ** int(np.ceil(np.log2(width / 2) / 2))) - width
    dense = np.pad(dense, [(0, 0), (0, padding if width < 512 else 0)])
    return GLM(FAMILIES.index(family), np.c_[dense, np.ones(len(rows))], targets[rows])


def _noisy_problems() -> Iterator[tuple[str, GLM]]:
    """Made-up data on which most of the loss is noise, or comes from a few rows."""
    rng = np.random.default_rng(0)
    designs = {
        "independent columns": rng.normal(size=(_ROWS, 12)),
        "correlated columns": rng.normal(size=(_ROWS, 30)) @ rng.normal(size=(30, 30)) / 5,
        "indicator columns": 1.0 * (rng.random((_ROWS, 100)) < 0.1),
    }
    for name, features in designs.items():
        z = features @ rng.normal(size=features.shape[1])
        z, chance = (z - z.mean()) / z.std(), rng.random((3, _ROWS))
        spend = (chance[0] < 0.2) * np.exp(z + 1.2 * rng.normal(size=_ROWS))
        yield f"{name}, skewed target", _sample("squared", features, spend)
        is_rare = chance[1] < special.expit(z - 5)
        yield f"{name}, rare class", _sample("logistic", features, 1.0 * is_rare)
        is_positive = chance[2] < special.expit(z / 5)
        yield f"{name}, weak signal", _sample("logistic", features, 1.0 * is_positive)


def problems(data: Path) -> Iterator[tuple[str, GLM]]:
    """A title is the data set's name, a comma, and the kind of problem."""
    yield from _noisy_problems()
    for name in (name for half in tables.HALVES.values() for name in half):
        table = tables.Table(data, name)
        family = table.family if table.family in FAMILIES else "Poisson"
        raw = table.features[:, :-1]
        scaled = (raw - raw.mean(0)) / np.maximum(raw.std(0), 1e-12)
        yield f"{name}, raw", _sample(family, raw, table.targets)
        yield f"{name}, standardized", _sample(family, scaled, table.targets)
    for name in [*_BINARY, "cpusmall"]:
        table = read_table(data / f"{name}.bz2")
        labels = np.array(table.labels, float)
        targets = 1.0 * (labels == labels.max()) if name in _BINARY else labels
        for family in FAMILIES if name in _BINARY else FAMILIES[::2]:
            yield f"{name}, {family}", _sample(family, table.features, targets)


def loader(n: int, size: int | None, seed: int) -> np.ndarray:
    """Shuffled each epoch, with a short last batch that −1 pads."""
    rng, rows = np.random.default_rng(seed), min(size or n, n)
    epochs = [np.r_[rng.permutation(n), [-1] * (-n % rows)] for _ in range(EPOCHS[size])]
    return np.int32(epochs).reshape(-1, rows)


@functools.partial(jax.jit, static_argnums=0)
def train(make: Callable[..., Any], setting: Any, glm: GLM, start: Any, rows: Any) -> Any:
    """The last parameters of make(steps, setting), in float32."""
    opt = optax.with_extra_args_support(make(len(rows), setting))
    losses = [tables.FAMILIES[family].loss for family in FAMILIES]
    offsets = jax.scipy.special.xlogy(abs(glm.targets), abs(glm.targets)) - glm.targets

    def loss(w: jax.Array, rows: jax.Array) -> jax.Array:
        z = jnp.where(rows >= 0, glm.features[rows] @ w, 0)
        terms = jax.lax.switch(glm.family, losses, z, glm.targets[rows])
        terms += jnp.where(glm.family == 2, offsets[rows], 0)
        return terms.mean(where=rows >= 0) + w @ w / (2 * len(glm.targets))

    def step(run: Any, rows: jax.Array) -> Any:
        value, grad = jax.value_and_grad(loss)(run[0], rows)
        updates, state = opt.update(
            grad, run[1], run[0], value=value, grad=grad, value_fn=lambda w: loss(w, rows)
        )
        return (run[0] + updates, state), None

    return jax.lax.scan(step, (start, opt.init(start)), rows)[0][0]
