"""The paper's claims, on small seeded problems."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._experiments import problems
from optax_polyak._experiments.curves import relative_gaps, run_curve
from tests.problems import Quadratic, draw, run

pytestmark = pytest.mark.usefixtures("x64")
DECAYING = polyak.decaying_refresh(0.1)


def digits(opt, interpolated, epochs):
    problem = problems.quadratic(True, interpolated, n=20, d=50)
    curve = run_curve(problem, opt, batch_size=1, epochs=epochs, seed=0)
    return -np.log10(relative_gaps([curve], problem.f_star)[0])


@pytest.mark.parametrize(
    "opt",
    [
        polyak.adasps(safeguard=False),
        polyak.adasls(safeguard=False, max_learning_rate=10.0),
    ],
)
def test_linear_convergence_under_interpolation(opt):
    early, middle, late = digits(opt, True, 45)[[15, 30, 45]]
    assert late - middle == pytest.approx(middle - early, rel=0.2)
    assert late - middle > 3


def test_decsps_slows_down_under_interpolation():
    early, middle, late = digits(polyak.decsps(), True, 90)[[30, 60, 90]]
    assert late - middle < 0.85 * (middle - early)
    assert late < 10


@pytest.mark.parametrize("opt", [polyak.sps(), polyak.sls()])
def test_sps_and_sls_stall_without_interpolation(opt):
    found = digits(opt, False, 400)
    assert found[200:].mean() < min(found[5:25].mean() + 0.1, 0)


@pytest.mark.parametrize(
    "opt",
    [
        polyak.adasps(safeguard=False),
        polyak.adasls(safeguard=False, max_learning_rate=10.0),
    ],
)
def test_adaptive_rules_keep_improving_without_interpolation(opt):
    found = digits(opt, False, 400)
    assert found[200:].mean() > max(found[5:25].mean() + 0.5, 1)


@pytest.mark.parametrize("factory", [polyak.adasvrps, polyak.adasvrls])
def test_variance_reduction_reaches_the_optimum(factory):
    assert digits(factory(DECAYING, mu=10.0), False, 400)[-1] > 13


@pytest.mark.parametrize("method", ["adasps", "adasls", "adasvrps", "adasvrls"])
def test_projected_average_keeps_within_the_theorems(method):
    problem, rho, gamma_max, a = Quadratic(), 0.5, 10.0, 0.1
    radius, smoothness = 1.1 * np.linalg.norm(problem.solution), problem.smoothness
    squared_diameter, mu = 4 * radius**2, smoothness * ("svr" in method)
    c = 1 / np.sqrt(2 * smoothness * squared_diameter)
    settings = {"c": c} | (
        {"refresh_prob": DECAYING, "mu": mu} if mu else {"safeguard": False}
    )
    if method.endswith("ps"):
        tau = 2 * c * (smoothness + mu) * squared_diameter + 1 / c
    else:
        settings["max_learning_rate"] = gamma_max
        worst = max((smoothness + mu) / (1 - rho), 1 / gamma_max)
        tau = (worst * c * squared_diameter + 1 / c) / np.sqrt(rho)
    steps = np.array([100, 1000, 20000])
    if mu:
        bound = (1 + 2 * smoothness / ((1 - a) * mu)) * tau**2 / steps
    else:  # every f_i has the minimum 0, so σ² is f*
        bound = tau**2 / steps + tau * np.sqrt(problem.loss(problem.solution) / steps)
    assert bound[-1] < problem.gap(problem.start) / 10, "standing still would pass"

    opt = optax.chain(
        getattr(polyak, method)(**settings),
        polyak.project(lambda x: optax.projections.projection_l2_ball(x, radius)),
        polyak.average_iterates(),
    )
    batches = np.stack([draw(problem.n, steps[-1], 1, seed) for seed in range(3)])
    states = jax.vmap(lambda rows: run(opt, problem, rows).states)(batches)
    averages = np.asarray(optax.tree.get(states, "average"))[:, steps - 1]
    assert (np.apply_along_axis(problem.gap, 2, averages).mean(axis=0) <= bound).all()


class TwoParabolas:
    """The paper's f_1 = (x − 1)² and f_2 = a(x + 1)², with w_t = x_t."""

    def __init__(self, a):
        self.data = np.array([1.0, a]), np.array([1.0, -1.0])
        self.start, self.solution = np.array(3.0), (1 - a) / (1 + a)

    @staticmethod
    def jax_loss(x, batch):
        return jnp.mean(batch[0] * (x - batch[1]) ** 2)

    def naive(self, batches, denominator):
        x, errors = self.start, []
        for (i,) in batches:
            a, b = self.data
            own, full = 2 * a[i] * (x - b[i]), np.mean(2 * a * (x - b))
            x = x - a[i] * (x - b[i]) ** 2 / denominator(own, full) ** 2 * full
            errors.append(abs(x - self.solution))
        return np.array(errors)


@pytest.mark.parametrize(
    ("a", "denominator"),
    [(0.01, lambda own, full: own), (1.0, lambda own, full: full)],
    ids=["individual curvature", "mismatching quantity"],
)
def test_counter_examples(a, denominator):
    problem, batches = TwoParabolas(a), draw(2, 200, 1)
    assert np.median(problem.naive(batches, denominator)[100:]) > 0.3
    trace = run(polyak.adasvrps(1.0, mu=2.0), problem, draw(2, 1000, 1))
    assert abs(trace.iterates[-1] - problem.solution) < 1e-8
