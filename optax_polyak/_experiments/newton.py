"""The reference optimum of a regularized linear model, in NumPy and SciPy alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from optax_polyak._experiments.errors import InputError

# (scores n × k, labels) -> each row's loss, its gradient n × k, and its Hessian n × k × k
Derivatives = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


def logistic(scores: np.ndarray, labels: np.ndarray) -> Any:
    margins = labels[:, None] * scores
    slope, bend = -labels[:, None] * expit(-margins), expit(margins) * expit(-margins)
    return np.logaddexp(0, -margins), slope, bend[..., None]


def minimum(
    features: Any, labels: np.ndarray, derivatives: Derivatives, outputs: int = 1
) -> float:
    """min over W of mean loss(features @ W) + ‖W‖²/(2n), by damped Newton-CG."""
    features = sparse.csr_array(features, dtype=float)
    squares = features.power(2)
    weights = np.zeros((features.shape[1], outputs))

    def total(weights: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return derivatives(features @ weights, labels)[0].sum() + (weights**2).sum() / 2

    def newton_step(grad: np.ndarray, bend: np.ndarray) -> np.ndarray:
        def hessian(flat: np.ndarray) -> np.ndarray:
            v = flat.reshape(grad.shape)
            return (features.T @ np.einsum("nij,nj->ni", bend, features @ v) + v).ravel()

        diagonal = (squares.T @ np.einsum("nii->ni", bend) + 1).ravel()
        operator = LinearOperator((grad.size, grad.size), hessian, dtype=float)
        scaling = sparse.diags_array(1 / diagonal)
        return cg(operator, grad.ravel(), rtol=1e-8, maxiter=1000, M=scaling)[0].reshape(
            grad.shape
        )

    value = total(weights)
    for _ in range(500):
        _, slope, bend = derivatives(features @ weights, labels)
        grad = features.T @ slope + weights
        step = newton_step(grad, bend)
        decrement = np.vdot(grad, step)
        if decrement <= 1e-13 * abs(value):
            return float(min(value, total(weights - step)) / len(labels))
        for length in 0.5 ** np.arange(60):
            if (
                trial := total(weights - length * step)
            ) <= value - 1e-4 * length * decrement:
                weights, value = weights - length * step, trial
                break
    raise InputError("The reference solver did not converge: rescale the features.")
