"""The paper's lemmas, over seeded random runs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import build, each, paper_adasls, paper_adasps
from tests.problems import Logistic, Quadratic, draw, run, update

pytestmark = pytest.mark.usefixtures("x64")
CASES = pytest.mark.parametrize(
    ("problem", "seed"), [(Quadratic(), 1), (Quadratic(0.0), 2), (Logistic(), 3)]
)


def rates_and_points(opt, problem, batches):
    trace = run(opt, problem, batches)
    points = [problem.start, *np.asarray(trace.iterates[:-1])]
    return np.asarray(optax.tree.get(trace.states, "learning_rate")), points


@CASES
@each(["adasps", "adasls", "adasvrps", "adasvrls"])
def test_step_sizes_rise_only_at_restarts(name, problem, seed):
    opt = build(
        name, restart_every=25, **({"mu": 10.0} if "svr" in name else {"safeguard": False})
    )
    rates, _ = rates_and_points(opt, problem, draw(problem.n, 100, 1, seed))
    assert (np.diff(rates.reshape(4, 25)) <= 0).all()
    assert (np.diff(rates) > 0).any()


@CASES
def test_adasps_bounds(problem, seed):
    batches, c = draw(problem.n, 50, 1, seed), 0.8
    rates, points = rates_and_points(paper_adasps(c=c), problem, batches)
    gaps = np.array(list(map(problem.loss, points, batches)))
    squares = np.sum(np.array(list(map(problem.grad, points, batches))) ** 2, axis=1)
    root = c * np.sqrt(np.cumsum(gaps))
    assert (rates >= 1 / (2 * problem.smoothness * root)).all()
    assert (rates <= (1 + 1e-9) * gaps / (squares * root)).all()


@CASES
def test_adasls_bounds(problem, seed):
    batches, c = draw(problem.n, 50, 1, seed), 0.8
    opt = paper_adasls(c=c, max_learning_rate=10.0)
    rates, points = rates_and_points(opt, problem, batches)
    grads = np.array(list(map(problem.grad, points, batches)))
    gammas = np.array(
        [
            ref.backtrack(lambda y, rows=rows: problem.loss(y, rows), x, g, 10.0, 0.8, 0.5)
            for x, g, rows in zip(points, grads, batches, strict=True)
        ]
    )
    root = c * np.sqrt(np.cumsum(gammas * np.sum(grads**2, axis=1)))
    assert (rates >= min(0.5 / problem.smoothness, 10.0) / root).all()
    assert (rates <= (1 + 1e-9) * gammas / root).all()


@CASES
def test_proxy_gradient_is_unbiased(problem, seed):
    opt = polyak.loopless_svrg(optax.identity(), 0.0, mu=3.0)
    w, x = jnp.asarray(np.random.default_rng(seed).normal(size=(2, len(problem.start))))
    loss, data = problem.jax_loss, problem.data
    _, state = update(opt, loss, w, opt.init(w), data, data)
    singles = jax.tree.map(lambda a: a[:, None], data)
    grads = jax.vmap(lambda batch: update(opt, loss, x, state, batch, data)[0])(singles)
    assert grads.std(axis=0).min() > 1e-3
    np.testing.assert_allclose(grads.mean(axis=0), problem.grad(np.array(x)), atol=1e-12)
