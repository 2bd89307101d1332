"""`auto_adamw` and its parts in plain NumPy, for scalars, vectors and matrices."""

import numpy as np


def rms(x):
    return np.sqrt(np.mean(np.abs(x) ** 2))


class Norms:
    def __init__(self):
        self.t, self.stretch = 0, 1

    def add(self, norm, drifts=False):
        """Returns the divisor of the gradient, and the typical norm's log change."""
        self.t += 1
        if self.t == 1:
            self.typical = self.rms = self.peak = norm
        change = np.log(np.clip(norm / self.typical, 1 / 4, 4)) / min(self.t, 20)
        self.typical *= np.exp(change)
        is_corrupt = not drifts and norm > 30 * max(self.peak, self.typical)
        counted = self.rms if is_corrupt else min(norm, (30 if drifts else 4) * self.peak)
        weight, ratio = 1 / min(self.t, 20 * self.stretch), self.peak / self.rms
        self.rms = np.sqrt((1 - weight) * self.rms**2 + weight * counted**2)
        faded = min(self.peak, self.rms * (ratio if drifts else ratio**0.998))
        self.peak = max(faded, counted, self.rms)
        self.stretch = np.clip((self.peak / self.rms) ** 2 / 4, 1, 20)
        return self.rms * max(norm / self.peak, 1), change


class Adam:
    def __init__(self, momentum):
        self.b1, self.m, self.v, self.t, self.last = momentum, 0.0, 0.0, 0, 0.0

    def slope(self, grad):
        return np.sum(np.conj(grad) * self.last).real

    def direction(self, grad, stretch):
        self.t += 1
        self.m = self.b1 * self.m + (1 - self.b1) * grad
        b2 = max(self.b1, 1 - 1 / min(max(self.t / 10, 50 * stretch), 1000))
        self.v += (np.abs(grad) ** 2 - self.v) * (1 - b2) / (1 - b2**self.t)
        root = np.sqrt(self.v) + 1e-18
        self.last = self.m / root
        return (self.b1 * self.m + (1 - self.b1) * grad) / root


def keeps_adam(leaf):
    return leaf.ndim < 2 or max(leaf.shape) > 16 * min(leaf.shape)


def orthogonalized(leaf):
    """Through the singular values, which the iteration never computes."""
    if keeps_adam(leaf):
        return leaf
    u, s, vt = np.linalg.svd(leaf, full_matrices=False)
    s = s / np.sum(s**8) ** (1 / 8)
    for _ in range(3):
        s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
    return min(0.3, 3 * rms(leaf)) * (u * s @ vt) / rms(u * s @ vt)


class Unit:
    def __init__(self, leaf, grad, is_trained):
        self.is_output = leaf.ndim == 2 and keeps_adam(leaf) and min(leaf.shape) <= 2
        weights = grad != 0 if is_trained else abs(grad)
        centre = np.average(leaf, weights=weights)
        size = np.average((leaf - centre) ** 2, weights=weights) ** 0.5
        if not is_trained:
            size = max(size, max(leaf.shape, default=1) ** -0.5)
        self.first = size * (0.5 if self.is_output else 1 + keeps_adam(leaf))
        if leaf.size == 1:
            self.first = min(abs(leaf), 1) / 2 if abs(leaf) > 0.002 else 0.5
        self.unit = self.grown = self.first
        self.kept, self.is_trained = 0.0, is_trained

    def advance(self, leaf, slope, may_grow):
        if self.is_trained:
            return self.first
        is_scale = keeps_adam(leaf) and abs(leaf.mean()) > 2 * leaf.std()
        most = abs(leaf.mean()) / 2 if is_scale else 4 * rms(leaf)
        if may_grow:
            self.grown *= np.exp(0.1 * (np.sign(slope) - 0.3))
        is_small = leaf.size == 1 and self.first < 1 / 8
        lowest = np.clip(most, self.first / 8, self.first) if is_small else self.first
        self.grown = max(min(self.grown, most), lowest)
        if keeps_adam(leaf) and not is_scale and not self.is_output:
            width = min(leaf.shape) if leaf.ndim == 2 else 1
            self.kept = max(self.kept, min(self.grown, 2 / width**0.5))
        self.unit = max(self.grown, self.kept)
        return self.unit


def prior(t, total, momentum):
    t = min(t, total)
    level = min(max(2 / total**0.5, 0.5 / t**0.5), 0.1)
    if momentum > 0.95:
        level *= (20 * (1 - momentum)) ** 0.5
    elif momentum < (default := min(1 - 2 / total**0.5, 0.95)):
        level *= ((1 - default) / (1 - momentum)) ** 0.5
    return level if t <= total / 2 else level * min(2 * (total + 1 - t) / total, 1)


def structure(matrix):
    """By the sums themselves, over pairs of rows and pairs of columns."""
    x, (m, n) = matrix - matrix.mean(), matrix.shape
    products = np.einsum("ik,il,jk,jl->ijkl", x, x, x, x) / np.sum(x**2) ** 2
    is_rectangle = ~np.eye(m, dtype=bool)[..., None, None] & ~np.eye(n, dtype=bool)
    rest = products[~is_rectangle].sum() - 1 / m - 1 / n - 1 / (m * n)
    return np.array([products[is_rectangle].sum(), rest]) * m * n / 2


class StepSize:
    def __init__(self, total, is_pretrained, has_added):
        self.window, self.t = np.clip(0.15 * total, 10, 60), 0
        self.is_pretrained, self.has_added = is_pretrained, has_added
        self.share, self.trend, self.rise, self.backoffs = 0.01, 0.0, 0.0, 0

    def advance(self, slope, change):
        self.t += 1
        was_stable = np.exp(self.rise) <= 1.4
        if self.is_pretrained:
            if self.t <= 25:
                sign = np.sign(slope)
                self.share *= np.exp((sign + 0.5) / 6 if self.has_added else sign / 4)
            elif self.t <= 100:
                self.share *= (self.t - 1) / self.t
        elif self.t <= self.window:
            self.share *= np.exp(8 / self.window * (np.sign(slope) + 0.25))
        else:
            if self.t <= 2 * self.window and (was_stable or self.trend >= -0.2):
                self.share *= 4 ** (1 / self.window)
            if self.trend >= -0.2:
                self.share *= np.exp(0.05)
        self.share = min(self.share, 1)
        self.trend = 0.95 * self.trend + 0.05 * np.sign(slope)
        self.rise += min(change, 0) - 0.05 if self.trend > 0.2 else change
        self.rise = np.clip(self.rise, 0, np.log(20))
        self.backoffs += was_stable and np.exp(self.rise) > 1.4
        return self.share * min(1.4 / np.exp(self.rise), 1)


def auto_adamw(
    value_and_grad, params, trained, steps, total, weight_decay, step_scale, f_min
):
    """`params` is a list of leaves, and `trained` says which of them are pretrained."""
    momentum = min(1 - 2 / total**0.5, 0.95)
    adams, norms = [Adam(momentum) for _ in params], Norms()
    units = [*map(Unit, params, value_and_grad(params, 0)[1], trained)]
    is_added = any(trained) & ~np.array(trained)
    step_size = StepSize(total, any(trained), is_added.any())
    for t in range(steps):
        value, grads = value_and_grad(params, t)
        norm = np.sqrt(sum(np.sum(g**2) for g in grads))
        divisor, change = norms.add(norm, step_size.trend > 0.8)
        slopes = [adam.slope(g) for adam, g in zip(adams, grads, strict=True)]
        slope = np.dot([u.unit for u in units], slopes * ~is_added)
        rate = step_scale(t) * step_size.advance(slope, change)
        rate *= prior(t + 1, total, momentum)
        may_grow = t + 1 > step_size.window and norms.stretch == 1
        ramp = min(0.01 * 100 ** ((t + 1) / step_size.window), 1)
        directions = [
            unit.advance(x, s, may_grow)
            / (1 if keeps_adam(x) and step_size.trend <= 0.2 else norms.stretch**0.5)
            * (max(ramp / step_size.share, 1) if added else 1)
            * (
                orthogonalized(adam.direction(g / divisor, norms.stretch))
                + weight_decay * x
            )
            for adam, unit, s, g, x, added in zip(
                adams, units, slopes, grads, params, is_added, strict=True
            )
        ]
        if f_min is not None and value >= f_min:
            rate = min(
                rate, (value - f_min) / 3 / abs(sum(map(np.vdot, grads, directions)))
            )
        params = [x - rate * d for x, d in zip(params, directions, strict=True)]
    return params
