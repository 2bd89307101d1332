"""The paper's convex problems, with their optimal values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from optax_polyak._experiments import newton
from optax_polyak._wrappers.chunked_gradients import Loss

_DENSE_FROM = 0.25  # the share of non-zeros at which dense storage costs about the same


class Problem(NamedTuple):
    loss: Loss
    params: np.ndarray
    data: Any
    f_star: float
    f_min: float = 0.0  # a lower bound of every row's loss
    penalty: Any = None  # which `f_star` includes

    @property
    def num_rows(self) -> int:
        return len(self.data[1])


def compact(features: Any) -> Any:
    """Drops the empty columns, whose weights stay 0, so memory follows the non-zeros."""
    features = sparse.csr_matrix(features)
    used, columns = np.unique(features.indices, return_inverse=True)
    shape = features.shape[0], len(used)
    features = sparse.csr_matrix((features.data, columns, features.indptr), shape)
    is_dense = features.nnz >= _DENSE_FROM * shape[0] * shape[1]
    return features.toarray() if is_dense else features


def logistic_loss(num_rows: int) -> Loss:
    def loss(weights: jax.Array, batch: Any) -> jax.Array:
        features, labels = batch
        fit = jax.nn.softplus(-labels * (features @ weights)).mean()
        return fit + weights @ weights / (2 * num_rows)

    return loss


def logistic(features: Any, labels: np.ndarray) -> Problem:
    """mean log(1 + exp(−y·aᵀx)) + ‖x‖²/(2n), from x = 0."""
    features = compact(features)
    return Problem(
        logistic_loss(len(labels)),
        np.zeros(features.shape[1]),
        (features, labels),
        newton.minimum(features, labels, newton.logistic),
    )


def quadratic_loss(x: jax.Array, batch: Any) -> jax.Array:
    curvatures, centres = batch
    return jnp.sum(curvatures * (x - centres) ** 2, axis=1).mean() / 2


def quadratic(
    strongly_convex: bool, interpolated: bool, n: int = 50, d: int = 1000, seed: int = 0
) -> Problem:
    """The paper's f_i(x) = ½(x − b_i)ᵀA_i(x − b_i) with diagonal A_i, from x = 0."""
    rng = np.random.default_rng(seed)
    curvatures = np.clip(rng.normal(0, 15, (n, d)), 1, 10)
    if strongly_convex:
        curvatures[:, -2] /= curvatures[:, -2].mean()
    else:
        mask = rng.random((n, d)) < 0.1
        mask[rng.integers(n, size=d), np.arange(d)] |= ~mask.any(axis=0)
        curvatures *= mask
        curvatures[:, :20] *= 2.0 ** np.arange(-20, 0) / curvatures[:, :20].mean(axis=0)
    curvatures[:, -1] *= 10 / curvatures[:, -1].mean()
    centres = rng.normal(0, 10, (n, d))
    if interpolated:
        centres[:] = centres[0]
    solution = (curvatures * centres).sum(axis=0) / curvatures.sum(axis=0)
    f_star = (
        0.0 if interpolated else (curvatures * (solution - centres) ** 2).sum() / (2 * n)
    )
    return Problem(quadratic_loss, np.zeros(d), (curvatures, centres), float(f_star))


QUADRATICS = {
    "strongly convex, interpolated": (True, True),
    "strongly convex, not interpolated": (True, False),
    "convex, interpolated": (False, True),
    "convex, not interpolated": (False, False),
}
