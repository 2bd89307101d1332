"""The Armijo search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from tests import reference as ref
from tests.problems import Logistic, draw, run

CONVEX = {
    "quartic": lambda x, xp: xp.sum(x**4),
    "cosh": lambda x, xp: xp.sum(xp.cosh(x)),
    "softplus": lambda x, xp: xp.sum(xp.logaddexp(0, x)),
    "almost |x|": lambda x, xp: xp.sum(xp.sqrt(x**2 + 1e-4)),
}


def searches(opt, f, points):
    """γ and the number of trials at unrelated points, so most warm starts are poor."""

    def step(state, x):
        value, grad = jax.value_and_grad(f)(x)
        state = opt.update(grad, state, x, value=value, value_fn=f)[1]
        return state, (
            state.learning_rate,
            state.rule.num_linesearch_steps,
            state.num_skipped,
        )

    return map(np.asarray, jax.lax.scan(step, opt.init(points[0]), points)[1])


def points():
    rng = np.random.default_rng(0)
    return rng.normal(size=(200, 3)) * 10 ** rng.uniform(-2, 0.7, (200, 1))


@pytest.mark.parametrize("name", CONVEX)
def test_finds_the_papers_step_on_convex_losses(name, x64):
    f, numpy_f = (functools.partial(CONVEX[name], xp=xp) for xp in (jnp, np))
    opt = polyak.sls(max_learning_rate=1e3, decrease_factor=0.8, slope_rtol=0.5)
    gammas, trials, _ = searches(opt, f, points())
    grads = np.asarray(jax.vmap(jax.grad(f))(points()))
    with np.errstate(over="ignore"):
        expected = [
            ref.backtrack(numpy_f, x, g, 1e3, 0.8, 0.5)
            for x, g in zip(points(), grads, strict=True)
        ]
    np.testing.assert_allclose(gammas, expected, rtol=1e-10)
    assert trials.max() < 20


def test_on_a_non_convex_loss_the_step_passes_and_its_neighbour_fails(x64):
    def f(x):
        return jnp.sum(x**2 + jnp.sin(5 * x))

    gammas, _, _ = searches(polyak.sls(max_learning_rate=None), f, points())

    @jax.vmap
    def passes(x, gamma):
        g = jax.grad(f)(x)
        return f(x - gamma * g) <= f(x) - 0.1 * gamma * g @ g

    assert passes(points(), gammas).all()
    assert not passes(points(), gammas / 0.9).any()


def test_trials_are_counted_and_few():
    problem, calls = Logistic(), []

    def loss(x, batch):
        jax.debug.callback(lambda: calls.append(1))
        return problem.jax_loss(x, batch)

    trace = run(polyak.adasls(max_learning_rate=1e3), problem, draw(40, 200, 8), loss=loss)
    trials = optax.tree.get(trace.states, "num_linesearch_steps")
    jax.effects_barrier()
    # A callback keeps XLA from merging the two evaluations at x with the caller's.
    assert trials.sum() == len(calls) - 3 * 200
    # In the first 50 steps, short searches are also tested for a kink.
    assert trials[50:].mean() <= 3.5
    assert trials.mean() <= 4


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_trial_is_rejected(bad):
    def f(x):
        return jnp.where(x[0] < 0.5, bad, x[0] ** 2)

    (gamma,), _, _ = searches(polyak.sls(), f, jnp.ones((1, 1)))
    assert 0.25 * 0.9 < gamma <= 0.25


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize(
    ("value_fn", "safeguard"),
    [
        (lambda x: jnp.nan * x, True),
        (lambda x: jnp.where(x == 1, 1.0, jnp.nan), True),
        (lambda x: 1 + abs(x - 1), False),
    ],
    ids=["NaN", "NaN all around", "uphill"],
)
def test_a_failed_search_ends_and_skips(value_fn, safeguard, warm_start):
    opt = polyak.adasls(safeguard=safeguard, max_learning_rate=10.0, warm_start=warm_start)
    x = jnp.ones(())
    updates, state = opt.update(
        2 * x, opt.init(x), x, value=1.0, grad=2 * x, value_fn=value_fn
    )
    assert updates == 0
    assert optax.tree.get(state, "num_skipped") == 1


def test_a_loss_with_no_floor_gets_a_finite_step():
    gammas, trials, _ = searches(polyak.adasls(safeguard=False), jnp.sum, jnp.ones((3, 2)))
    assert np.isfinite(gammas).all()
    assert trials.max() <= 40


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_direction_keeps_its_sign(sign):
    x, grad = jnp.array([1.0, 2.0]), jnp.array([2.0, 4.0])
    direction = sign * jnp.array([1.0, 0.0])
    extra = {"value": 5.0, "grad": grad, "value_fn": lambda x: x @ x}
    for opt, step in (
        (polyak.scale_by_adasps(safeguard=False), 2.5),
        (polyak.scale_by_sps(), 5.0),
        (polyak.scale_by_decsps(), 2.5),
        (polyak.scale_by_sls(max_learning_rate=3.0, decrease_factor=0.5), 1.5),
        (
            polyak.scale_by_adasls(
                safeguard=False, max_learning_rate=3.0, decrease_factor=0.5
            ),
            0.375,
        ),
    ):
        updates, _ = opt.update(direction, opt.init(x), x, **extra)
        np.testing.assert_allclose(updates, step * direction, rtol=1e-6)
