"""The published pseudo-code in plain NumPy. It shares nothing with the package.

A rule is a generator: send it (x, f, f(x), g, lower bound), and it yields η.
"""

import itertools

import numpy as np


def backtrack(f, x, g, gamma, beta, rho):
    while f(x - gamma * g) > f(x) - rho * gamma * (g @ g):
        gamma *= beta
    return gamma


def adasps(c_scale=1.0, c=None, restart_every=None, cap=np.inf):
    eta, total = np.inf, 0.0
    for t in itertools.count():
        _, _, value, g, bound = yield min(eta, cap)
        total += value - bound
        if t == 0 or (restart_every and t % restart_every == 0):
            c_p, eta = c or c_scale / np.sqrt(total), np.inf
        eta = min((value - bound) / (c_p * (g @ g)) / np.sqrt(total), eta)


def adasls(gamma_max, c_scale=1.0, c=None, restart_every=None, beta=0.8, rho=0.5):
    eta, total = np.inf, 0.0
    for t in itertools.count():
        x, f, _, g, _ = yield eta
        gamma = backtrack(f, x, g, gamma_max, beta, rho)
        total += gamma * (g @ g)
        if t == 0 or (restart_every and t % restart_every == 0):
            c_l, eta = c or c_scale / (rho * np.sqrt(total)), np.inf
        eta = min(gamma / (c_l * np.sqrt(total)), eta)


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
