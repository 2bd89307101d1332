"""The paper's rates under interpolation, with its constants, in the mean over 40 runs."""

import jax
import numpy as np
import pytest

from tests import reference as ref
from tests.catalogue import each, paper_adasls, paper_adasps
from tests.problems import Quadratic, run

pytestmark = pytest.mark.usefixtures("x64")
C_SCALE, RHO, BETA, GAMMA_MAX = 1.0, 0.5, 0.8, 10.0


def errors(name, problem, steps):
    """x_t − x* for t = 1 to `steps`, in each run."""
    search = {"max_learning_rate": GAMMA_MAX, "slope_rtol": RHO, "decrease_factor": BETA}
    opt = paper_adasps(C_SCALE) if name == "adasps" else paper_adasls(C_SCALE, **search)
    batches = np.random.default_rng(0).integers(problem.n, size=(40, steps, 1))
    iterates = jax.lax.map(lambda rows: run(opt, problem, rows).iterates, batches)
    return np.asarray(iterates) - problem.solution


def first_terms(name, problem):
    """f_i(x₀) − f* or γ₀·‖∇f_i(x₀)‖², for each row i that may be drawn first."""

    def term(i):
        x, loss = problem.start, lambda x: problem.loss(x, [i])
        g = problem.grad(x, [i])
        gamma = ref.backtrack(loss, x, g, GAMMA_MAX, BETA, RHO)
        return loss(x) if name == "adasps" else gamma * g @ g

    return np.array([*map(term, range(problem.n))])


@each(["adasps", "adasls"])
def test_theorem_2_bounds_the_gap_of_the_averaged_iterate(name):
    problem, T = Quadratic(spread=0.0), np.arange(1, 5001)
    problem.data[0][:, 0] *= 1e-3  # This leaves next to no strong convexity.
    problem.data[0][:, 1] = 0
    L, R_squared = problem.data[0].max(), problem.solution @ problem.solution
    shortest = min((1 - RHO) / L, GAMMA_MAX)
    factor = 4 * L if name == "adasps" else 1 / (RHO**3 * L * shortest**2)
    factor *= C_SCALE**2 * np.mean(R_squared / first_terms(name, problem))
    bound = factor * L * R_squared / T

    averaged = errors(name, problem, len(T)).cumsum(axis=1) / T[:, None]
    gaps = (averaged**2 @ problem.data[0].mean(0) / 2).mean(axis=0)
    assert (gaps <= bound).all()
    assert bound[-1] < 0.2 * problem.gap(problem.start)  # A run that stalls would fail.


@each(["adasps", "adasls"])
def test_theorem_6_gives_the_linear_rate_of_the_last_iterate(name):
    problem = Quadratic(spread=0.0)
    L, mu = problem.smoothness, problem.data[0].mean(0).min()
    R_squared, shortest = problem.solution @ problem.solution, min((1 - RHO) / L, GAMMA_MAX)
    factor = 1 / (2 * L) ** 2 if name == "adasps" else RHO**3 * shortest**2
    rates = 1 - mu * factor * first_terms(name, problem) / (C_SCALE**2 * R_squared)
    bound = (rates[:, None] ** np.arange(10_000)).mean(axis=0) * R_squared
    bound = bound[bound > 1e-10 * R_squared]

    squares = (errors(name, problem, len(bound)) ** 2).sum(axis=2).mean(axis=0)
    assert (squares <= bound).all()
    assert bound[-1] < 2e-10 * R_squared  # No sublinear rate would get this far.
