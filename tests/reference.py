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


def beyond(logs, band):
    logs = logs - logs.mean()
    return logs - np.clip(logs, -np.log(band), np.log(band))


def secant_svrg(problem, batches, refreshes, prob, check=None):
    """Untuned SVRG as docs/variance_reduction.md has it, if no batch is an outlier."""
    x = w = problem.start
    P, trust, share, iterates = np.ones_like(x), 1.0, 1.0, []
    sums, entries, products = np.zeros(2), np.zeros((2, len(x))), []
    move, momentum, total, unit, eta = 0 * x, 0.0, 0.0, 1.0, 0.0

    def added(s, y, epoch):
        terms = np.array([abs(s @ y), y @ (P * y)]) / unit**2
        return sums + (terms - sums) / np.clip(epoch, 10, 100)

    for k, (rows, refresh) in enumerate(zip(batches, refreshes, strict=True)):
        epoch = (k + 1 / prob) / (sum(refreshes[:k]) + 1)
        f, g, g_w = problem.loss(x, rows), problem.grad(x, rows), problem.grad(w, rows)
        s, y, G = x - w, g - g_w, problem.grad(w) * (k > 0)
        square = (G - g_w) @ (P * (G - g_w))
        if k:
            sums = added(s, y, epoch)
            entries += (abs(np.array([s * y, y * y])) / unit**2 - entries) / max(
                2 * epoch, 10
            )
            products.append((g_w @ (P * G), G @ (P * G)))
            a, b = np.transpose(products)
            share = min((abs(a.sum()) + np.linalg.norm(a) / 2) / b.sum(), 1)
            eta = min(trust * share * sums[0] / sums[1] / 2, 1.5 * eta)
        v, step = y / share + G, eta
        if refresh:
            v, first, previous = problem.grad(x), None, np.inf
            t = np.clip(-(s @ v) / (s @ (v - G)), -1, 4) if k else 0
            move, momentum = s, t
            if t < -0.5:
                eta, step, sums, entries = eta / 4, 0, 0 * sums, 0 * entries
            elif k:
                sums = added(s, share * (v - G), epoch)
                eta = min(eta, trust * share * sums[0] / sums[1] / 2)
                wanted = np.exp(beyond(np.log(entries[0] / entries[1]), 2.7))
                new = np.clip(wanted, P / 4, P * 4)
                change = new @ entries[1] / (P @ entries[1])
                sums[1] *= change
                P, w, unit = new, x, np.linalg.norm(v)
                eta = step = eta / change
            else:
                P = np.exp(-2 * np.maximum(beyond(np.log(abs(g) + abs(v)), 30), 0))
                slope, unit = v @ (P * v), np.linalg.norm(v)
                eta = step = 0.1 * min(max(np.linalg.norm(x), 1) / slope**0.5, f / slope)
            trust = trust / (1 + trust) if t < 0 else trust**0.5
        beta, mu = np.clip(1 - 2 / epoch, 0, 0.8), 0.01 / (step or np.inf)
        step *= 1 - beta
        if step and check == "Polyak":
            D = f + square / (2 * mu)
            total += D
            first = first or total
            previous = min(D / (v @ (P * v)) * np.sqrt(first / total), previous)
            step = min(step, previous)
        elif step and check == "search":

            def proxy(z, x=x, c=v - g, rows=rows, mu=mu, root=P**0.5):
                return problem.loss(x + root * z, rows) + (root * z) @ c + mu / 2 * z @ z

            step = backtrack(proxy, 0 * x, P**0.5 * v, step, 0.8, 0.5)
        move, momentum = momentum * move - step * P * v, 0 if refresh else beta
        iterates.append(x := x + move)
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
