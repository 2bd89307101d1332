"""A kink does not lower a step size for good, and a smooth loss's curvature does."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import optax_polyak as polyak
from optax_polyak._base.batch import Batch
from optax_polyak._base.leaves import Trained
from optax_polyak._base.objective import Direction, Estimator
from optax_polyak._heuristics.smoothness import is_smooth
from optax_polyak._paper.line import Line
from tests import reference as ref
from tests.problems import Logistic, draw, run

SMOOTH = {
    "parabola": lambda x: jnp.sum(x**2),
    "saturated logistic": lambda x: jax.nn.softplus(8 * x[0]),
    "Huber": lambda x: optax.huber_loss(5 * x[0]),
    "Poisson": lambda x: jnp.exp(-4 * x[0]) + 4 * x[0],
    "logarithm": lambda x: 20 * x[0] - jnp.log(x[0]),
    "quartic": lambda x: jnp.sum(x**4),
}
KINKED = {
    "absolute error": lambda x: abs(x[0]),
    "hinge": lambda x: jax.nn.relu(x[0]) + x[0] ** 2 / 100,
    "few kinks": lambda x: abs(x[:10]).sum(),
    "many kinks": lambda x: abs(x).sum(),
}


def verdicts(f):
    @jax.jit
    @jax.vmap
    def judge(x):
        value, g = jax.value_and_grad(f)(x)
        opt = polyak.sls(max_learning_rate=None, decrease_factor=0.8, slope_rtol=0.5)
        gamma = opt.update(g, opt.init(x), x, value=value, value_fn=f)[1].learning_rate
        batch = Batch.of(Trained(g, x), {"value": value, "value_fn": f}, ["value_fn"])
        objective = Estimator().estimate(None, batch)[0]
        slope = g @ g / objective.size
        line = Line.of(objective, Direction(g, slope, slope))
        return is_smooth(line, gamma / 0.8, 2 * gamma)[0]

    return np.array(
        judge(np.random.default_rng(0).uniform(0.001, 1, (400, 300)).astype("f"))
    )


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_loss_is_trusted(name):
    # Huber's curvature has a jump, and near the logarithm's minimum float32 is too rough.
    assert verdicts(SMOOTH[name]).mean() >= {"Huber": 0.97, "logarithm": 0.99}.get(name, 1)


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_not(name):
    assert not verdicts(KINKED[name]).any()


@pytest.mark.parametrize(
    "opt",
    [
        polyak.adasls(),
        polyak.adasls(restart_every=16),
        polyak.adasvrls(1 / 16),
        polyak.adasvrps(1 / 16),
    ],
    ids=["adasls", "restarted", "adasvrls", "adasvrps"],
)
def test_an_l1_term_in_the_loss_leaves_a_usable_step_size(opt):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(512, 30))
    y = X[:, :3] @ [0.5, -0.4, 0.3] + 0.3 * rng.normal(size=512)

    def loss(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + 0.1 * abs(w).sum()

    problem = types.SimpleNamespace(data=(X, y), start=0.1 * rng.normal(size=30))
    trace = run(opt, problem, draw(512, 1504, 32), loss=loss)  # whole periods
    best = Lasso(0.1, fit_intercept=False).fit(X, y).coef_
    assert loss(trace.iterates[-1], (X, y)) < 1.05 * loss(best, (X, y))
    rates = optax.tree.get(trace.states, "learning_rate")
    assert rates[30] > 5e-3
    # A step size may vanish only once the run has reached the minimum.
    has_arrived = loss(trace.iterates[-1], (X, y)) < 1.001 * loss(best, (X, y))
    assert has_arrived or rates[-1] > 5e-5


def test_on_single_saturated_rows_the_iterates_are_still_the_papers(x64):
    problem, batches = Logistic(), draw(40, 300, 1)
    problem.data = 4 * problem.data[0], problem.data[1]
    found = run(
        polyak.adasls(safeguard=False, restart_every=10, max_learning_rate=1.0),
        problem,
        batches,
    )
    expected = ref.sgd(problem, batches, ref.adasls(1.0, restart_every=10))
    np.testing.assert_allclose(found.iterates, expected, atol=1e-6)
