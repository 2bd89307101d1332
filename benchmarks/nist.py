"""`minimize`'s statuses on NIST's Statistical Reference Datasets, beside SciPy's."""

import collections
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin
from scipy import optimize

import optax_polyak as polyak
from optax_polyak._experiments.curves import table

Model = Callable[[Any, Any], Any]
# JAX has had it at the top since 0.8.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def _rational(degree: int) -> Model:
    def model(b: Any, x: Any) -> Any:
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


def _enso(b: Any, x: Any) -> Any:
    waves = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(
        c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves
    )


def _gauss(b: Any, x: Any) -> Any:
    bumps = sum(b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + bumps


# By the file's name, or by that without its last digit.
MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


class Reference(NamedTuple):
    model: Model
    data: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray  # the certified standard errors

    def loss(self, b: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean((self.model(b, batch[0]) - batch[1]) ** 2)

    def is_certified(self, b: Any, centre: np.ndarray | None = None) -> bool:
        """Each parameter is within half a standard error, or has four right digits."""
        centre = self.certified if centre is None else centre
        return bool(
            (abs(b - centre) <= np.maximum(self.errors / 2, 1e-4 * abs(centre))).all()
        )

    def by_scipy(self, start: Any, **options: Any) -> Any:
        with enable_x64(True), np.errstate(all="ignore"):
            residuals = jax.jit(lambda b: self.model(b, self.data[0]) - self.data[1])
            jacobian = jax.jit(jax.jacfwd(residuals))
            return optimize.least_squares(
                lambda b: np.array(residuals(b)),
                np.asarray(start, float),
                lambda b: np.array(jacobian(b)),
                x_scale="jac",
                **options,
            )

    def is_minimum(self, b: Any) -> bool:
        """The certified one, or another strict one that SciPy, in float64, does not leave.

        As in `is_certified`, four digits must agree, or else two if SciPy moves by under
        half a standard error. A plateau does not count, since its Hessian is singular.
        """
        b = np.asarray(b, float)
        if self.is_certified(b):
            return True
        found = self.by_scipy(b, ftol=1e-15, xtol=1e-15, gtol=1e-15)
        with enable_x64(True), np.errstate(all="ignore"):
            hessian = np.array(jax.jit(jax.hessian(self.loss))(found.x, self.data))
            fall = float(self.loss(b, self.data) / self.loss(found.x, self.data)) - 1
            scale = np.sqrt(np.diag(hessian))
            hessian /= np.outer(scale, scale)
        is_strict = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 1e-12
        rtol = 1e-2 if fall * (len(self.data[1]) - len(b)) <= 0.5**2 else 1e-4
        return bool(is_strict) and np.allclose(b, found.x, rtol=rtol, atol=0)


def read(path: Path) -> Reference:
    head, _, body = path.read_text().rpartition("Data:")
    rows = np.loadtxt(body.splitlines()[1:])
    x, y = rows[:, 1:].squeeze(), rows[:, 0]
    lines = re.findall(r"^ *[bB](\d+) +=? *([-\d. E+e]+)$", head, re.MULTILINE)
    values = np.array([numbers.split() for _, numbers in lines], float).T
    if path.parent.name == "nonlinear":
        model = MODELS.get(path.stem) or MODELS[path.stem[:-1]]
        data = x, np.log(y) if path.stem == "Nelson" else y
        return Reference(model, data, values[:2], *values[2:])
    powers = np.array([int(power) for power, _ in lines])
    design = x[:, None] ** powers if x.ndim == 1 else np.c_[np.ones(len(y)), x]
    return Reference(lambda b, x: x @ b, (design, y), np.zeros((1, len(powers))), *values)


def outcomes(reference: Reference, bits: int) -> Iterator[tuple[str, bool]]:
    """From each start, the status and whether the result is a minimum."""
    for start in reference.starts:
        with enable_x64(bits == 64):
            result = polyak.minimize(reference.loss, start, reference.data, progress=False)
        yield result.status, result.converged and reference.is_minimum(result.params)


def moved(reference: Reference, rng: np.random.Generator) -> Reference:
    """With four starts around each of NIST's, each parameter off by about 30%."""
    starts = np.repeat(reference.starts, 4, axis=0)
    return reference._replace(starts=starts * rng.lognormal(0, 0.3, starts.shape))


def _rows(kind: str, references: list[Reference]) -> Iterator[list[Any]]:
    for bits in (32, 64):
        found = [pair for one in references for pair in outcomes(one, bits)]
        jax.clear_caches()
        others = collections.Counter(s for s, _ in found if s != "converged")
        solved, claimed = sum(x for _, x in found), len(found) - others.total()
        refusals = ", ".join(f"{n} {status}" for status, n in others.most_common())
        solver = f"minimize, float{bits}"
        yield [kind, solver, len(found), solved, claimed - solved, refusals]
    fits = [(one, one.by_scipy(start)) for one in references for start in one.starts]
    claimed = sum(fit.success for _, fit in fits)
    solved = sum(fit.success and one.is_minimum(fit.x) for one, fit in fits)
    refusals = f"{len(fits) - claimed} failed" * (claimed < len(fits))
    yield [kind, "least_squares, float64", len(fits), solved, claimed - solved, refusals]


def report(data: Path) -> str:
    sets = {
        kind: [*map(read, sorted((data / "nist" / kind).glob("*.dat")))]
        for kind in ("linear", "nonlinear")
    }
    rng = np.random.default_rng(2009)
    sets["moved starts"] = [moved(one, rng) for one in sets["nonlinear"]]
    rows = [row for kind, references in sets.items() for row in _rows(kind, references)]
    return table(
        ["Sets", "Solver", "runs", "solved", "false success", "other endings"], rows
    )
