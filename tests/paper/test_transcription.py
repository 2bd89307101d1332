"""In float64 the iterates equal those of the pseudo-code."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import paper_adasls, paper_adasps
from tests.problems import Logistic, Quadratic, draw, run

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.parametrize("problem", [Quadratic(), Logistic()], ids=["quad", "logistic"]),
]
STEPS = 60


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8)


PLAIN = {
    "adasps": (paper_adasps(), ref.adasps),
    "adasps c": (paper_adasps(c=0.7), lambda: ref.adasps(c=0.7)),
    "adasps DL, capped": (
        paper_adasps(2.0, restart_every=7, max_learning_rate=0.2),
        lambda: ref.adasps(2.0, restart_every=7, cap=0.2),
    ),
    "adasls": (paper_adasls(max_learning_rate=10.0), lambda: ref.adasls(10.0)),
    "adasls c, printed loop": (
        paper_adasls(c=0.7, max_learning_rate=10.0, warm_start=False),
        lambda: ref.adasls(10.0, c=0.7),
    ),
    "adasls restarts": (
        paper_adasls(
            2.0, restart_every=7, max_learning_rate=1e3, decrease_factor=0.6, slope_rtol=0.3
        ),
        lambda: ref.adasls(1e3, 2.0, restart_every=7, beta=0.6, rho=0.3),
    ),
    "sps": (polyak.sps(2.0), lambda: ref.sps(2.0)),
    "sps_max, smoothed": (
        polyak.sps(max_learning_rate=1.5, growth=1.1),
        lambda: ref.sps(cap=1.5, growth=1.1),
    ),
    "decsps": (polyak.decsps(2.0, max_learning_rate=0.3), lambda: ref.decsps(2.0, 0.3)),
    "sls": (polyak.sls(), ref.sls),
    "sls dynamic": (polyak.sls(growth=1.2), lambda: ref.sls(growth=1.2)),
    "adagrad_norm": (polyak.adagrad_norm(1.0, b0=0.5), lambda: ref.adagrad_norm(1.0, 0.5)),
}
DECAYING = polyak.decaying_refresh(0.1)
REDUCED = {
    "adasvrps": (polyak.adasvrps(0.2, mu=2.0), ref.adasps, 2.0),
    "adasvrps, decaying": (
        polyak.adasvrps(DECAYING, mu=10.0, c_scale=2.0),
        lambda: ref.adasps(2.0),
        10.0,
    ),
    "adasvrls": (
        polyak.adasvrls(0.2, mu=2.0, max_learning_rate=10.0),
        lambda: ref.adasls(10.0),
        2.0,
    ),
    "svrg": (polyak.svrg(0.05, polyak.periodic_refresh(9)), lambda: ref.constant(0.05), 0),
    "around Optax's Polyak": (
        polyak.loopless_svrg(optax.polyak_sgd(0.3), 0.2, mu=5.0),
        lambda: ref.sps(1.0, cap=0.3),
        5.0,
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_plain(problem, name):
    opt, rule = PLAIN[name]
    batches = draw(problem.n, STEPS)
    assert_same(run(opt, problem, batches).iterates, ref.sgd(problem, batches, rule()))


@pytest.mark.parametrize("name", REDUCED)
def test_variance_reduced(problem, name):
    opt, rule, mu = REDUCED[name]
    batches = draw(problem.n, STEPS)
    trace = run(opt, problem, batches)
    assert 3 < trace.refreshes.sum() < STEPS
    assert_same(
        trace.iterates, ref.algorithm_1(problem, batches, rule(), trace.refreshes, mu)
    )


@pytest.mark.parametrize("rate", [None, 0.5])
def test_adasvrg(problem, rate):
    points = []

    def full_grad(x):
        points.append(np.array(x))
        return problem.grad(points[-1])

    opt = polyak.adasvrg(polyak.periodic_refresh(9), learning_rate=rate)
    x, batches = jnp.asarray(problem.start), draw(problem.n, STEPS)
    _, state = opt.update(x + 1, opt.init(x), x, value_fn=jnp.sum, full_grad_fn=full_grad)
    assert len(points) == optax.tree.get(state, "num_refreshes") == (1 if rate else 2)
    trace = run(opt, problem, batches)
    assert_same(
        trace.iterates, ref.adasvrg(problem, batches, trace.refreshes, points[-1], rate)
    )


def test_momentum(problem):
    batches = draw(problem.n, STEPS)
    for opt, rule in (
        (paper_adasps(momentum=0.9), ref.adasps()),
        (paper_adasls(max_learning_rate=10.0, momentum=0.9), ref.adasls(10.0)),
    ):
        assert_same(
            run(opt, problem, batches).iterates, ref.sgd(problem, batches, rule, 0.9)
        )


def test_projection_and_average(problem):
    opt = optax.chain(
        paper_adasps(),
        polyak.project(lambda x: optax.projections.projection_l2_ball(x, 0.5)),
        polyak.average_iterates(),
    )
    batches = draw(problem.n, STEPS)
    trace = run(opt, problem, batches)
    expected = ref.sgd(
        problem, batches, ref.adasps(), project=lambda x: x / max(1, 2 * np.linalg.norm(x))
    )
    assert_same(trace.iterates, expected)
    average = np.mean([problem.start, *expected[:-1]], axis=0)
    assert_same(optax.tree.get(trace.states, "average")[-1], average)


def test_sps_is_optax_polyak_sgd(problem):
    batches = draw(problem.n, STEPS)
    ours = run(polyak.sps(1.0, f_min=-0.1, max_learning_rate=0.4), problem, batches)
    theirs = run(optax.polyak_sgd(0.4, f_min=-0.1), problem, batches)
    assert_same(ours.iterates, theirs.iterates)
