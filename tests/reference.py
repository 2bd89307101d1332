"""The published pseudo-code in plain NumPy. It shares nothing with the package.

A rule is a generator: send it (x, f, f(x), g, lower bound), and it yields η.
"""

import itertools

import numpy as np


def backtrack(f, x, g, gamma, beta, rho):
    while f(x - gamma * g) > f(x) - rho * gamma * (g @ g):
        gamma *= beta
    return gamma


def is_restart(t, restart_every):
    return t == 0 or (restart_every and t % restart_every == 0)


def adasps(c_scale=1.0, c=None, restart_every=None, cap=np.inf):
    eta, total = np.inf, 0.0
    for t in itertools.count():
        _, _, value, g, bound = yield min(eta, cap)
        total += value - bound
        if is_restart(t, restart_every):
            c_p, eta = c or c_scale / np.sqrt(total), np.inf
        eta = min((value - bound) / (c_p * (g @ g)) / np.sqrt(total), eta)


def adasls(gamma_max, c_scale=1.0, c=None, restart_every=None, beta=0.8, rho=0.5):
    eta, total = np.inf, 0.0
    for t in itertools.count():
        x, f, _, g, _ = yield eta
        gamma = backtrack(f, x, g, gamma_max, beta, rho)
        total += gamma * (g @ g)
        if is_restart(t, restart_every):
            c_l, eta = c or c_scale / (rho * np.sqrt(total)), np.inf
        eta = min(gamma / (c_l * np.sqrt(total)), eta)


def measured(c_scale, gamma_max, total_steps=None, warmup_steps=None, restart_every=None):
    """As docs/step_size.md has it. With a `gamma_max` it is the line search."""
    eta = n = S = mean_D = mean_G = highest = 0.0
    for t in itertools.count():
        x, f, value, g, bound = yield eta
        G = g @ g
        ratio = (
            backtrack(f, x, g, gamma_max, 0.8, 0.5) if gamma_max else (value - bound) / G
        )
        if t == 0:
            start, R = x, ratio * np.sqrt(G) / (total_steps or 1000)
        before, R = R, max(R, c_scale * np.linalg.norm(x - start))
        n = (before / R) ** 2 * n + 1
        weight = 20 / (t + 20) if total_steps or restart_every else 1 / n
        mean_D += weight * (ratio * G - mean_D)
        mean_G += weight * (G - mean_G)
        S, highest = (
            min((before / R) ** 2 * S + ratio * G, n * mean_D),
            max(highest, mean_G),
        )

        delay = 5 * restart_every if restart_every else 15
        decay = (1 + n / delay * np.sqrt(mean_G / highest)) ** -0.5
        if total_steps:
            decay = max(total_steps - t, 1) / total_steps
        decay *= min((t + 1) / warmup_steps, 1) if warmup_steps else 1
        decay *= 1 - t % restart_every / restart_every if restart_every else 1
        eta = decay * 1.2 * R * np.sqrt(mean_D / (mean_G * S))
        eta = min(eta, ratio if gamma_max else ratio / 2) / c_scale


def sps(c=0.5, cap=np.inf, growth=np.inf):
    eta = 1.0
    while True:
        _, _, value, g, bound = yield eta
        eta = min((value - bound) / (c * (g @ g)), cap, growth * eta)


def decsps(c=1.0, cap=10.0):
    eta, c_previous = cap, c
    for t in itertools.count():
        _, _, value, g, bound = yield eta
        c_t = c * np.sqrt(t + 1)
        eta, c_previous = min((value - bound) / (g @ g), c_previous * eta) / c_t, c_t


def sls(gamma_max=10.0, growth=np.inf):
    eta = gamma_max
    while True:
        x, f, _, g, _ = yield eta
        eta = backtrack(f, x, g, min(gamma_max, growth * eta), 0.9, 0.1)


def adagrad_norm(rate, b0=1e-10):
    total = b0**2
    while True:
        g = (yield rate / np.sqrt(total))[3]
        total += g @ g


def constant(rate):
    while True:
        yield rate


def sgd(problem, batches, rule, momentum=0.0, project=lambda x: x):
    x, velocity, iterates = problem.start, 0.0, []
    next(rule)
    for rows in batches:
        g = problem.grad(x, rows)
        f = lambda y, rows=rows: problem.loss(y, rows)  # noqa: E731
        eta = rule.send((x, f, f(x), g, 0.0))
        velocity = momentum * velocity + (1 - momentum) * eta * g
        x = project(x - velocity)
        iterates.append(x)
    return np.array(iterates)


def algorithm_1(problem, batches, rule, refreshes, mu):
    x = w = problem.start
    iterates = []
    next(rule)
    for rows, refresh in zip(batches, refreshes, strict=True):
        c = problem.grad(w, slice(None)) - problem.grad(w, rows)

        def proxy(y, x=x, c=c, rows=rows):
            return problem.loss(y, rows) + y @ c + mu / 2 * (y - x) @ (y - x)

        bound = x @ c - (c @ c) / (2 * mu) if mu else None
        g = problem.grad(x, rows) + c
        eta = rule.send((x, proxy, proxy(x), g, bound))
        x, w = x - eta * g, x if refresh else w
        iterates.append(x)
    return np.array(iterates)


class Scales:
    """The peaks of the squared gradients at the snapshot."""

    def __init__(self):
        self.peaks, self.count = None, 0

    def at_snapshot(self, full_grad):
        self.peaks = 0.85 * self.peaks if self.count else full_grad**2
        self.share = np.exp(np.log(self.peaks).mean()) / self.peaks.sum()
        self.count += 1

    def add(self, g):
        shortened = min(1, 10 * np.sqrt(self.peaks.sum() / (g @ g)))
        self.peaks = np.maximum(self.peaks, (shortened * g) ** 2)

    def factors(self):
        if not self.count:
            return 1.0
        ratio = self.peaks / (self.share * self.peaks.sum()) + 1 / self.count**2
        return np.clip(ratio, 1 / 4, 4) / ratio


def estimated_mu(problem, batches, refreshes, prob, search=False):
    """`mu=None` as docs/departures.md has it, if no batch is an outlier."""
    x = w = problem.start
    scales, trust, above, below, total, eta, k = Scales(), 1.0, 0, 0, 0, np.inf, 0
    jump, mean, iterates = 0 * x, problem.loss(x, batches[0]), []
    for t, (rows, refresh) in enumerate(zip(batches, refreshes, strict=True)):
        f, g, g_w = problem.loss(x, rows), problem.grad(x, rows), problem.grad(w, rows)
        s, y, c = x - w, g - g_w, problem.grad(w) - g_w
        yPy, v = y @ (scales.factors() * y), g + c
        old, new = s @ problem.grad(w), s @ problem.grad(x)
        rose = refresh and old + new > 0
        if rose:
            safe, trust, above, below, k = safe / 4, trust / 2, 0, 0, 0  # noqa: F821
            jump = (max(-old, 0) / (new - old) - 1) * s
        elif refresh:
            w, trust = x, trust**0.7
            scales.at_snapshot(problem.grad(w))
            k = k + 1 if (s - jump) @ (s / scales.factors()) > 0 else 0
            jump = k / (k + 2) * s
        P, full = scales.factors(), problem.grad(w)
        if t == 0:
            safe = 0.1 * min(1 / np.linalg.norm(P * v), f / (v @ (P * v)))
        T = np.clip((t + 1 + 1 / prob) / (sum(refreshes[: t + 1]) + 1), 10, 100)
        above += (s @ y - above) / T
        below += (yPy - below) / T
        safe = min(0.8 * trust * above / below if below else np.inf, 1.5 * safe)
        scales.add(g_w)
        mean, mu = mean + (f - mean) / 10, 0.01 / safe
        if search:
            root = np.sqrt(P)

            def proxy(z, x=x, c=c, rows=rows, mu=mu, root=root):
                return problem.loss(x + root * z, rows) + (root * z) @ c + mu / 2 * z @ z

            gamma = backtrack(proxy, 0 * x, root * v, 10.0, 0.8, 0.5)
            term, ratio = gamma * v @ (P * v), gamma / 2
        else:
            term = f + c @ (P * c) / (2 * mu)
            ratio = term / (v @ (P * v))
        if refresh:
            first, previous = None, np.inf
        if not rose:
            total += term
            first = first or total
            previous = min(ratio * np.sqrt(first / total), previous)
            eta = min(previous, safe, 0.1 * mean / (full @ (P * full)), 1.5 * eta)
            x = x - eta * P * v
        iterates.append(x := x + refresh * jump)
    return np.array(iterates)


def adasvrg(problem, batches, refreshes, probe, rate=None):
    def full(y):
        return problem.grad(y, slice(None))

    def secant(a, b):
        return np.linalg.norm(full(a) - full(b)) / np.linalg.norm(a - b)

    x = w = problem.start
    total, largest, iterates = 0.0, rate or secant(w, probe), []
    for t, (rows, refresh) in enumerate(zip(batches, refreshes, strict=True)):
        v = problem.grad(x, rows) - problem.grad(w, rows) + full(w)
        total += v @ v
        eta = rate or np.linalg.norm(full(w)) / (np.sqrt(2) * largest)
        iterates.append(x - eta * v / np.sqrt(total))
        if refresh and t:
            total, largest, w = 0.0, max(largest, secant(x, w)), x
        x = iterates[-1]
    return np.array(iterates)
