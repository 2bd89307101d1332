"""`auto_adamw` and its parts in plain NumPy, for scalars, vectors and matrices."""

import numpy as np


def rms(x):
    return np.sqrt(np.mean(np.abs(x) ** 2))


class Norms:
    def __init__(self):
        self.t, self.log_typical, self.rms, self.excess = 0, None, None, 0.0

    def add(self, norm):
        """Returns the divisor of the gradient, the damping, and the RMS's log change."""
        self.t += 1
        weight = 1 / min(self.t, 20)
        if self.t == 1:
            self.log_typical, self.rms = np.log(norm), norm
        deviation, old = np.log(norm) - self.log_typical, self.rms
        self.log_typical += weight * deviation
        self.excess = 0.95 * self.excess + 0.05 * max(deviation, 0)
        self.rms = np.sqrt((1 - weight) * old**2 + weight * min(norm, 4 * old) ** 2)
        typical = max(np.exp(self.log_typical), self.rms / 4)
        divisor = typical * max(norm / (2 * max(typical, self.rms)), 1)
        return divisor, np.clip(np.exp(0.5 - self.excess), 0.2, 1), np.log(self.rms / old)


class Adam:
    def __init__(self, momentum):
        self.b1, self.m, self.v, self.t, self.last = momentum, 0.0, 0.0, 0, 0.0

    def slope(self, grad):
        return np.sum(np.conj(grad) * self.last).real

    def direction(self, grad):
        self.t += 1
        self.m = self.b1 * self.m + (1 - self.b1) * grad
        b2 = max(self.b1, 0.98)
        self.v = b2 * self.v + (1 - b2) * np.abs(grad) ** 2
        root = np.sqrt(self.v / (1 - b2**self.t)) + 1e-8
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
    def __init__(self):
        self.first = self.grown = None
        self.unit = self.kept = 0.0

    def advance(self, leaf, slope, may_grow):
        mean, deviation = abs(leaf.mean()), leaf.std()
        is_scale = mean > 2 * deviation
        most = mean / 2 if is_scale else 4 * rms(leaf)
        if self.first is None:
            first = max(deviation, max(leaf.shape, default=1) ** -0.5) * (
                1 + keeps_adam(leaf)
            )
            self.first = self.grown = min(first, most) if is_scale else first
        if may_grow:
            self.grown *= np.exp(0.1 * (np.sign(slope) - 0.3))
        is_small = self.first < max(leaf.shape, default=1) ** -0.5 / 8
        lowest = np.clip(most, self.first / 8, self.first) if is_small else self.first
        self.grown = max(min(self.grown, most), lowest)
        if keeps_adam(leaf) and not is_scale:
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


def looks_pretrained(params):
    votes = [
        x.size * (1 if np.ptp(x) > 3.8 * x.std() else -1) for x in params if x.ndim == 1
    ]
    return sum(votes) > 0


class StepSize:
    def __init__(self, total, is_pretrained):
        self.window, self.t = np.clip(0.15 * total, 10, 60), 0
        self.speed = min(4 / self.window, 0.2) if is_pretrained else 8 / self.window
        self.lengthening = 1 if is_pretrained else 4
        self.share, self.trend, self.rise, self.backoffs = 0.01, 0.0, 0.0, 0

    def advance(self, slope, change):
        self.t += 1
        if self.t <= self.window:
            self.share *= np.exp(self.speed * (np.sign(slope) + 0.25))
        elif np.exp(self.rise) <= 1.4:
            if self.t <= 2 * self.window:
                self.share *= self.lengthening ** (1 / self.window)
            if self.trend > 0.3:
                self.share *= np.exp(0.05)
        self.share = min(self.share, 1)
        self.trend = 0.95 * self.trend + 0.05 * np.sign(slope)
        was_stable = np.exp(self.rise) <= 1.4
        self.rise = max(
            self.rise + (min(change, 0) - 0.01 if self.trend > 0.3 else change), 0
        )
        self.rise = min(self.rise, np.log(20))
        self.backoffs += was_stable and np.exp(self.rise) > 1.4
        return self.share * min(1.4 / np.exp(self.rise), 1)


def auto_adamw(value_and_grad, params, steps, total, weight_decay, step_scale, f_min):
    """`params` is a list of leaves."""
    momentum = min(1 - 2 / total**0.5, 0.95)
    adams, units = [Adam(momentum) for _ in params], [Unit() for _ in params]
    norms, step_size = Norms(), StepSize(total, looks_pretrained(params))
    for t in range(steps):
        value, grads = value_and_grad(params, t)
        divisor, damping, change = norms.add(np.sqrt(sum(np.sum(g**2) for g in grads)))
        slopes = [adam.slope(g) for adam, g in zip(adams, grads, strict=True)]
        slope = sum(u.unit * s for u, s in zip(units, slopes, strict=True))
        rate = step_scale(t) * step_size.advance(slope, change) * damping
        rate *= prior(t + 1, total, momentum)
        may_grow = step_size.share == 1 or t + 1 > step_size.window
        directions = [
            unit.advance(x, s, may_grow)
            * (orthogonalized(adam.direction(g / divisor)) + weight_decay * x)
            for adam, unit, s, g, x in zip(adams, units, slopes, grads, params, strict=True)
        ]
        if f_min is not None and value >= f_min:
            rate = min(
                rate, (value - f_min) / 3 / abs(sum(map(np.vdot, grads, directions)))
            )
        params = [x - rate * d for x, d in zip(params, directions, strict=True)]
    return params
