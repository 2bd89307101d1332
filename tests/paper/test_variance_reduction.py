"""When the snapshot is refreshed, and where its gradient comes from."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests.catalogue import VARIANCE_REDUCED, build, each
from tests.problems import Quadratic, draw

pytestmark = pytest.mark.usefixtures("x64")


@each(VARIANCE_REDUCED)
def test_full_gradient_runs_only_at_the_start_and_on_a_won_refresh(name):
    problem, opt, points = Quadratic(), build(name), []

    def full_grad_fn(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x, ordered=True)
        return jax.grad(problem.jax_loss)(x, problem.data)

    @jax.jit
    def step(x, state, batch):
        value, grad = jax.value_and_grad(problem.jax_loss)(x, batch)
        extra = {"value_fn": problem.jax_loss, "full_grad_fn": full_grad_fn}
        updates, state = opt.update(grad, state, x, value=value, batch=batch, **extra)
        return x + updates, state

    x = jnp.asarray(problem.start)
    state, expected = opt.init(x), []
    for rows in draw(problem.n, 60):
        expected += [x] * int(polyak.refresh_due(state))
        x, state = step(x, state, tuple(a[rows] for a in problem.data))
    jax.effects_barrier()
    assert len(points) == optax.tree.get(state, "num_refreshes")
    if name == "adasvrg":
        del points[1]  # its probe
    assert 5 < len(expected) < 25
    np.testing.assert_array_equal(points, expected)


def refreshes(refresh_prob, steps, seeds):
    def one(key):
        opt, x = polyak.svrg(0.1, refresh_prob, key=key), jnp.ones(())

        def step(state, _):
            extra = {"value_fn": jnp.sin, "full_grad_fn": jnp.cos}
            return opt.update(x, state, x, **extra)[1], polyak.refresh_due(state)

        return jax.lax.scan(step, opt.init(x), length=steps)[1]

    return np.array(jax.jit(jax.vmap(one))(jax.vmap(jax.random.key)(jnp.arange(seeds))))


def test_coins_are_independent_and_follow_the_schedule():
    is_due = refreshes(polyak.decaying_refresh(0.5), 12, 20000)
    assert is_due[:, 0].all()
    np.testing.assert_allclose(
        is_due[:, 1:].mean(0), 1 / (0.5 * np.arange(2, 13) + 1), atol=0.012
    )
    np.testing.assert_allclose(np.corrcoef(is_due[:, 1:].T), np.eye(11), atol=0.03)


@pytest.mark.parametrize(
    ("prob", "steps"),
    [(0.0, [0]), (1.0, range(10)), (polyak.periodic_refresh(4), [0, 4, 8])],
)
def test_certain_refreshes(prob, steps):
    assert (refreshes(prob, 10, 50) == np.isin(np.arange(10), steps)).all()


def ridge_loss(x, batch, strength):
    return Quadratic.jax_loss(x, batch) + strength / 2 * x @ x


@pytest.mark.parametrize("source", ["value_fn", "grad_fn", "full_grad_fn"])
def test_the_full_gradient_gets_all_the_rows_and_the_further_keywords(source):
    problem, opt, x = Quadratic(), polyak.svrg(1.0, 0.5), jnp.ones(5)
    batch, gradient = tuple(a[:2] for a in problem.data), jax.grad(ridge_loss)

    def full_grad_fn(x, strength, batch=problem.data):
        return gradient(x, batch, strength)

    def flat(x, batch, strength):
        return jax.lax.stop_gradient(ridge_loss(x, batch, strength))

    given = {
        "value_fn": {"value_fn": ridge_loss, "full_batch": problem.data},
        "grad_fn": {"value_fn": flat, "grad_fn": gradient, "full_batch": problem.data},
        "full_grad_fn": {"value_fn": ridge_loss, "full_grad_fn": full_grad_fn},
    }[source]
    grad = gradient(x, batch, 0.5)
    step, _ = opt.update(grad, opt.init(x), x, batch=batch, strength=0.5, **given)
    np.testing.assert_allclose(-step, problem.grad(x) + 0.5 * x)
