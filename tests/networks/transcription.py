"""`auto_adamw` and its parts in plain NumPy, for vectors and matrices."""

import numpy as np
from scipy.linalg import block_diag


def rms(x):
    return np.sqrt(np.mean(np.abs(x) ** 2))


def running(terms):
    mean = 0.0
    for t, term in enumerate(terms, 1):
        mean += (term - mean) / min(t, 20)
    return mean


def typical(terms):
    return np.exp(running(np.log(terms)))


def gradient_unit(norms):
    return max(typical(norms), norms[-1] / 2)


def blocks(length, limit):
    """Slices of the rows that share a basis."""
    if limit < 2 or length > 1024:
        return []
    count = int(np.ceil(length / limit))
    size = length // count
    return [slice(k * size, (k + 1) * size) for k in range(count)]


class RotatedAdam:
    """With dense bases, and the momentum kept in the standard one."""

    def __init__(self, shape, momentum):
        rows, columns = (*shape, 1)[:2]
        self.bases = [np.eye(rows), np.eye(columns)]
        self.m, self.v = np.zeros((2, rows, columns))
        self.momentum, self.t = momentum, 0

    def __call__(self, grad):
        (left, right), b, g = self.bases, self.momentum, grad.reshape(self.m.shape)
        self.t += 1
        self.m = b * self.m + (1 - b) * g
        self.v = 0.99 * self.v + 0.01 * np.abs(left.conj().T @ g @ right.conj()) ** 2
        ahead = left.conj().T @ (b * self.m + (1 - b) * g) @ right.conj()
        direction = left @ (ahead / (np.sqrt(self.v / (1 - 0.99**self.t)) + 1e-8)) @ right.T
        if self.t % 20 == 0 or np.log2(self.t) % 1 == 0:
            self.bases = [self.renewed(left, self.m, 1), self.renewed(right, self.m.T, 0)]
            turns = (
                np.abs(self.bases[0].conj().T @ left),
                np.abs(self.bases[1].conj().T @ right),
            )
            self.v = turns[0] ** 2 @ self.v @ turns[1].T ** 2
        return direction.reshape(grad.shape)

    def renewed(self, basis, m, axis):
        weight = np.clip(20 / self.t, 0.3, 0.9)
        new = m @ m.conj().T / np.linalg.norm(m) ** 2
        old = basis @ np.diag(self.v.sum(axis) / self.v.sum()) @ basis.conj().T
        covariance = weight * new + (1 - weight) * old
        found = [
            np.linalg.eigh(covariance[s, s])[1] for s in blocks(len(m), min(*m.shape, 64))
        ]
        return block_diag(*found, np.eye(len(m) - sum(map(len, found))))


def evened(matrix):
    """Through the singular values, which the iteration never computes."""
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    s = s / np.sum(s**8) ** (1 / 8)
    for _ in range(3):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    return u * s @ vt


def keeps_adam(leaf):
    return leaf.ndim < 2 or max(leaf.shape) > 16 * min(leaf.shape)


def orthogonalized(leaf):
    if keeps_adam(leaf):
        return leaf
    return 0.3 * min(1, 100 * rms(leaf)) * evened(leaf) / rms(evened(leaf))


def leaf_size(leaf):
    return max(leaf.std(), max(leaf.shape) ** -0.5) * (2 if keeps_adam(leaf) else 1)


def step_size(values, slopes, norms, total, f_min=-np.inf):
    slopes = np.where(np.isclose([0, *norms[:-1]], norms, 1e-3, 0), 3, 1) * slopes
    padded = [values[0]] * 2 + list(values)
    levels = [np.median(padded[k : k + 3]) for k in range(len(values))]
    gaps = [max(levels[min(k, 2) : k + 1]) - level for k, level in enumerate(levels)]
    gaps = [
        min(g, x - f_min) if x > f_min else g for g, x in zip(gaps, levels, strict=True)
    ]
    t, prior = min(len(values), total), min(2 / total**0.5, 0.1)
    ratio = running(gaps) / typical(np.abs(slopes)) / 5
    peak = max(np.sqrt(prior * min(ratio, prior)), prior / 20)
    return peak * min(20 * t / total, 1, 2 * (total + 1 - t) / total)


def auto_adamw(value_and_grad, params, steps, total, weight_decay):
    """`params` is a list of leaves."""
    adams = [RotatedAdam(x.shape, min(1 - 2 / total**0.5, 0.98)) for x in params]
    sizes, values, norms, slopes = [leaf_size(x) for x in params], [], [], []
    for t in range(steps):
        value, grads = value_and_grad(params, t)
        values.append(value)
        norms.append(np.sqrt(sum(np.sum(g**2) for g in grads)))
        directions = [
            size * (orthogonalized(adam(g / gradient_unit(norms))) + weight_decay * x)
            for adam, size, g, x in zip(adams, sizes, grads, params, strict=True)
        ]
        slopes.append(sum(map(np.vdot, grads, directions)))
        rate = step_size(values, slopes, norms, total)
        params = [x - rate * d for x, d in zip(params, directions, strict=True)]
    return params
