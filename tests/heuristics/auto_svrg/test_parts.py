"""Each part of `auto_svrg` alone, against a closed form."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._heuristics.auto_svrg import momentum
from optax_polyak._heuristics.auto_svrg.extrapolation import Secants, extrapolate
from tests.problems import Quadratic, draw, run


def test_the_step_size_on_one_parabola_is_the_closed_form():
    problem = Quadratic(d=1)
    problem.data = np.full((12, 1), 8.0), problem.data[1]
    opt = polyak.auto_svrg(0.0, precondition=False, accelerate=False)
    rates = optax.tree.get(run(opt, problem, draw(12, 30)).states, "learning_rate")
    assert rates[-1] == pytest.approx(0.4 / 8, rel=1e-4)


def test_the_jump_lands_on_a_quadratics_minimum(x64):
    hessian = np.diag([1.0, 2.0, 3.0, 4.0]) + 0.5
    secants, grad = Secants.empty(np.zeros(4)), np.array([1.0, -1.0, 0.5, 2.0])
    for move in np.eye(4) + 0.2:
        jump, secants = extrapolate(secants, move, hessian @ move, grad, np.float64)
    np.testing.assert_allclose(jump, -np.linalg.solve(hessian, grad), rtol=1e-10)


def test_the_ring_keeps_the_latest_moves():
    secants = Secants.empty(np.zeros(2))
    for k in range(1, 8):
        move = jnp.full(2, k, jnp.float32)
        _, secants = extrapolate(secants, move, 2 * move, move, np.float32)
    assert sorted(secants.moves[:, 0].tolist()) == [5, 6, 7]
    np.testing.assert_array_equal(secants.changes, 2 * secants.moves)


def test_the_momentum_is_nesterovs():
    descents = np.random.default_rng(0).normal(size=(6, 3)).astype(np.float32)
    theirs = optax.trace(0.8, nesterov=True)
    state, velocity, no = theirs.init(jnp.zeros(3)), jnp.zeros(3), jnp.array(False)
    for descent in descents:
        expected, state = theirs.update(0.2 * descent, state)
        found, velocity = momentum.accelerate(descent, velocity, jnp.array(0.8), no, no)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
