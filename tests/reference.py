"""The published pseudo-code in plain NumPy. It shares nothing with the package.

A rule is a generator: send it (x, f, f(x), g, lower bound), and it yields η.
"""

import functools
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


def safeguarded(c_scale, gamma_max, total_steps=None, warmup_steps=None):
    """As docs/safeguards.md has it. With a `gamma_max` it is the line search."""
    W = warmup_steps or min(20, (total_steps or np.inf) / 5)
    share = 1 if gamma_max else 0.5
    eta = mean = squares = level = S = S_0 = remembered = 0.0
    for t in itertools.count():
        x, f, value, g, bound = yield eta
        G = g @ g
        own = backtrack(f, x, g, gamma_max, 0.8, 0.5) if gamma_max else (value - bound) / G
        mean += 10 / (t + 10) * (own * G - mean)
        squares += 10 / (t + 10) * (G - squares)
        if t < W or mean < 0.9 * level:
            S = S_0 = level = mean
            remembered = np.inf if t < W else 2 * remembered
        S, S_0, level = S + own * G, max(S_0, mean), max(level, mean)
        formula = share * mean / squares * np.sqrt(S_0 / S) / c_scale
        remembered = min(remembered, formula)
        eta = (
            min(8 * formula, share * own)
            if total_steps
            else min(remembered, share * own / 2)
        )
        eta *= 1 if gamma_max else 1e-5 ** max(1 - (t + 1) / W, 0)
        eta *= max(total_steps - t, 1) / total_steps if total_steps else 1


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


def probe(f, grad, x):
    g = grad(x)
    t = 2 * abs(f(x)) / (g @ g)
    while np.linalg.norm(grad(x - t * g) - g) > 2 * np.linalg.norm(g):
        t /= 8
    return max(np.linalg.norm(grad(x - t * g) - g) / np.linalg.norm(g), 1) / t


def estimated_mu(problem, batches, refreshes, prob, search=False, prox=lambda x, eta: x):
    """Algorithm 1 with the rules of `mu=None`, as docs/departures.md states them."""
    x = w = problem.start
    L, weight, total, iterates = 0.0, 0.0, 0.0, []
    for t, (rows, refresh) in enumerate(zip(batches, refreshes, strict=True)):
        f, g = problem.loss(x, rows), problem.grad(x, rows)
        s, y, v = (
            x - w,
            g - problem.grad(w, rows),
            g - problem.grad(w, rows) + problem.grad(w),
        )
        c, T = v - g, (t + 1 + 1 / prob) / (sum(refreshes[: t + 1]) + 1)
        if t == 0:
            grad = functools.partial(problem.grad, rows=rows)
            L = (1 + T / 16) * probe(functools.partial(problem.loss, rows=rows), grad, x)
        elif not search:
            if refresh:
                change = problem.grad(x) - problem.grad(w)
                weight = s @ change
                L = max(L, change @ change / weight) if weight >= 1e-3 * f else L
            if not (s @ y < 1e-3 * f and 0.01 < (y @ y) / (c @ c) < 100):
                latest = y @ y + T / 16 * (s @ y) ** 2 / (s @ s)
                L = max((weight * L + latest) / (weight + s @ y), L / 1.5)
                weight += s @ y
        mu = L / 100
        if search:

            def proxy(z, x=x, c=c, rows=rows, mu=mu):
                return problem.loss(z, rows) + z @ c + mu / 2 * (z - x) @ (z - x)

            gamma = backtrack(proxy, x, v, 10.0, 0.8, 0.5)
            term, ratio, unseen = gamma * (v @ v), gamma / 2, v @ v - g @ g
        else:
            term, unseen = f + c @ c / (2 * mu), v @ v
            ratio = term / (v @ v)
        total += term
        if refresh:
            first, previous, w = total, np.inf, x
        previous = min(ratio * np.sqrt(first / total), previous)
        eta = min(previous, 1 / L, f / (4 * unseen) if unseen > 0 else np.inf)
        x, growth = prox(x - eta * v, eta), min(1 + 16 / T, 1.5)
        L = min(1 / (growth * eta), growth * L) if search else L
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
