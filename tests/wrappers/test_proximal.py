"""Proximal steps, against their transcription and against scikit-learn's solutions."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge

import optax_polyak as polyak
from tests import reference as ref
from tests.catalogue import each, paper_adasps
from tests.problems import Quadratic, draw, run

pytestmark = pytest.mark.usefixtures("x64")
N, P = 128, 1 / 16
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 8))
Y = X[:, :3] @ [1.0, -2.0, 0.5] + 0.5 * RNG.normal(size=N)
OPERATORS = {
    "l1": lambda x, eta: np.sign(x) * np.maximum(abs(x) - 2 * eta, 0),
    "l2": lambda x, eta: x / (1 + 2 * eta),
}


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def logistic(w, batch):
    return jax.nn.softplus(-jnp.sign(batch[1]) * (batch[0] @ w)).mean()


def solve(opt, loss=squares):
    problem = types.SimpleNamespace(data=(X, Y), start=np.zeros(8))
    return run(opt, problem, draw(N, 1500, 8), loss=loss).iterates[-1]


def assert_same_fit(found, model, targets=Y, atol=1e-6):
    expected = np.ravel(
        model.set_params(fit_intercept=False, tol=1e-12).fit(X, targets).coef_
    )
    np.testing.assert_allclose(found, expected, atol=atol)
    np.testing.assert_array_equal(found == 0, expected == 0)


@each(OPERATORS)
def test_the_iterates_equal_the_transcription(name):
    problem, batches, penalty = Quadratic(), draw(12, 40), getattr(polyak, name)(2.0)
    x, rule, eta, expected = problem.start, ref.adasps(), 1.0, []
    next(rule)
    for rows in batches:
        g = problem.grad(x, rows)
        r = (x - eta * g - OPERATORS[name](x - eta * g, eta)) / eta
        longer = max(g, g + r, key=np.linalg.norm)
        height = abs(r @ x) / 2 * (1 - (g @ g) / (longer @ longer))
        eta = rule.send((x, None, problem.loss(x, rows) + height, longer, 0.0))
        expected.append(x := OPERATORS[name](x - eta * g, eta))
    found = run(polyak.proximal(paper_adasps(), penalty), problem, batches)
    np.testing.assert_allclose(found.iterates, expected, atol=1e-9)


@each(OPERATORS)
def test_the_search_is_that_of_the_proximal_gradient_method(name):
    problem, batches, prox = Quadratic(), draw(12, 20), OPERATORS[name]
    x, expected = problem.start, []
    for rows in batches:
        g, gamma = problem.grad(x, rows), 10.0
        while True:
            s = prox(x - gamma * g, gamma) - x
            allowed = problem.loss(x, rows) + g @ s + 0.9 * s @ s / gamma
            if problem.loss(x + s, rows) <= allowed:
                break
            gamma *= 0.9
        expected.append(x := x + s)
    opt = polyak.proximal(polyak.sls(max_learning_rate=10.0), getattr(polyak, name)(2.0))
    np.testing.assert_allclose(run(opt, problem, batches).iterates, expected, atol=1e-9)


@pytest.mark.parametrize(
    "opt",
    [
        polyak.adasvrps(P),
        polyak.adasvrls(P),
        polyak.auto_svrg(P),
        optax.inject_hyperparams(polyak.adasvrps)(P),
        optax.inject_hyperparams(polyak.svrg)(0.1, P),
        polyak.loopless_svrg(optax.inject_hyperparams(optax.sgd)(100.0), P, mu=None),
    ],
    ids=["adasvrps", "adasvrls", "auto_svrg", "injected", "svrg", "shortened"],
)
def test_the_lasso(opt):
    assert_same_fit(solve(polyak.proximal(opt, polyak.l1(0.2))), Lasso(0.2))


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
@pytest.mark.filterwarnings("ignore:The solver 'liblinear' was deprecated")
def test_l1_logistic_regression():
    found = solve(polyak.proximal(polyak.adasvrps(P), polyak.l1(0.05)), logistic)
    model = LogisticRegression(
        C=1 / (0.05 * N), l1_ratio=1, solver="liblinear", max_iter=9999
    )
    assert_same_fit(found, model, Y > 0, 1e-5)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "opt", [polyak.adasvrps(P), optax.inject_hyperparams(polyak.svrg)(0.1, P)]
)
def test_nested_penalties_make_the_elastic_net_in_any_order(opt, order):
    positive = polyak.project(optax.projections.projection_non_negative)
    terms = [polyak.l2(0.2), polyak.l1(0.2), positive][::order]
    found = solve(functools.reduce(polyak.proximal, terms, opt))
    assert_same_fit(found, ElasticNet(0.4, l1_ratio=0.5, positive=True))


def test_unequal_decay_beside_a_constraint_that_is_not_separable():
    strength, simplex = np.arange(8.0), optax.projections.projection_simplex
    best, hessian = np.zeros(8), X.T @ X / N + np.diag(strength)
    step = jax.jit(lambda w: simplex(w - 0.1 * (hessian @ w - X.T @ Y / N)))
    for _ in range(500):
        best = step(best)
    opt = polyak.proximal(polyak.adasvrls(P), polyak.project(simplex))
    np.testing.assert_allclose(
        solve(polyak.proximal(opt, polyak.l2(strength))), best, atol=1e-6
    )


@pytest.mark.parametrize("name", ["adasvrps", "adasvrls", "adasps", "adasls"])
def test_a_start_that_fits_the_data_exactly(name):
    opt = getattr(polyak, name)(*[0.25] * ("vr" in name))
    problem = types.SimpleNamespace(data=(8 * np.eye(64), 8 * Y[:64]), start=Y[:64])
    trace = run(
        polyak.proximal(opt, polyak.l1(1.0)), problem, draw(64, 2000, 16), loss=squares
    )
    error = trace.iterates[-1] - OPERATORS["l1"](Y[:64], 0.5)
    assert np.mean(error**2) < (1e-10 if "vr" in name else 0.01)


def test_a_search_under_a_constraint_tries_only_feasible_points():
    least = []

    def loss(w, batch):
        jax.debug.callback(lambda w: least.append(w.min()), w)
        return squares(w, batch)

    positive = polyak.project(optax.projections.projection_non_negative)
    found = solve(polyak.proximal(polyak.adasvrls(P), positive), loss)
    np.testing.assert_allclose(found, optimize.nnls(X, Y)[0], atol=1e-6)
    assert min(least) == 0


def test_a_users_operator_runs_once_in_a_step_of_adasvrps():
    calls = []

    def prox(params, step_size):
        jax.debug.callback(lambda _: calls.append(1), params)
        return polyak.l1(0.2)(params, step_size)

    trace = run(polyak.proximal(polyak.adasvrps(0.1), prox), Quadratic(), draw(12, 50))
    jax.effects_barrier()
    assert len(calls) == 50 + 2 * trace.refreshes.sum()


def test_a_wide_poisson_lasso_with_a_few_large_counts():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(200, 500))
    counts = 1.0 * rng.poisson(np.exp(features[:, :3] @ [1.5, 1.2, -0.8]))

    def loss(w, batch):
        return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))

    opt = polyak.proximal(polyak.adasvrls(0.1), polyak.l1(1.0))
    problem = types.SimpleNamespace(data=(features, counts), start=np.zeros(500))
    w = run(opt, problem, draw(200, 2000, 20), loss=loss).iterates[-1]

    def split(parts):  # With w = up − down, the objective is smooth.
        value, grad = jax.value_and_grad(loss)(parts[:500] - parts[500:], problem.data)
        return value + parts.sum(), np.r_[1 + grad, 1 - grad]

    least = optimize.minimize(
        split, np.zeros(1000), jac=True, bounds=optimize.Bounds(0)
    ).fun
    assert loss(w, problem.data) + abs(w).sum() - least < 2e-3 * (1 - least)


def test_a_converged_lasso_stays_at_its_minimum_under_injection():
    opt = polyak.proximal(optax.inject_hyperparams(polyak.adasvrps)(P), polyak.l1(0.2))
    problem = types.SimpleNamespace(data=(X, Y), start=np.zeros(8))
    with jax.enable_x64(False):
        trace = run(opt, problem, draw(N, 8000, 8), loss=squares)
    best = Lasso(0.2, fit_intercept=False, tol=1e-12).fit(X, Y).coef_
    assert abs(np.array(trace.iterates[2000:]) - best).max() < 1e-4


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_projected_parameters_are_in_their_set_after_rounding(dtype):
    x, u = jnp.asarray([RNG.uniform(0.1, 0.8, 10000), RNG.normal(size=10000)], dtype)
    opt = polyak.project(lambda x: jnp.clip(x, 1e-8, 0.9))
    new = optax.apply_updates(x, opt.update(u, opt.init(x), x)[0])
    np.testing.assert_array_equal(new, jnp.clip(new, 1e-8, 0.9))
    target = jnp.clip(x + u, 1e-8, 0.9).astype("f")
    np.testing.assert_allclose(
        new.astype("f"), target, atol=2 * float(jnp.finfo(dtype).eps)
    )


def test_a_batch_with_no_gradient_is_penalized_and_a_bad_one_is_not():
    opt, x = polyak.proximal(paper_adasps(), polyak.l1(1.0)), jnp.full(1, 3.0)
    _, state = opt.update(jnp.ones(1), opt.init(x), x, value=0.5)
    assert opt.update(0 * x, state, x, value=0.0)[0] == -state.learning_rate < 0
    assert opt.update(0 * x, state, x, value=np.nan)[0] == 0
    assert opt.update(np.nan * x, state, x, value=1.0)[0] == 0


@each(OPERATORS)
@pytest.mark.parametrize(
    "mask",
    [{"w": True, "b": False}, lambda tree: jax.tree.map(lambda x: x.ndim > 0, tree)],
    ids=["prefix", "function"],
)
def test_a_mask_as_in_adamw(name, mask):
    params = {"w": jnp.array([3.0, -0.5]), "b": {"first": jnp.array(1.0)}}
    penalty = getattr(polyak, name)(2.0, mask=mask)
    found = jax.jit(lambda penalty: penalty(params, 0.5))(penalty)
    np.testing.assert_allclose(found["w"], OPERATORS[name](params["w"], 0.5))
    assert found["b"] == {"first": 1}


@each(OPERATORS)
def test_a_strength_for_each_leaf(name):
    params = {"w": jnp.array([3.0, -0.5]), "b": jnp.array(1.0), "step": jnp.array(7)}
    found = getattr(polyak, name)({"w": 2.0, "b": 0.0, "step": 5.0})(params, 0.5)
    np.testing.assert_allclose(found["w"], OPERATORS[name](params["w"], 0.5))
    assert (found["b"], found["step"]) == (1, 7)


@pytest.mark.parametrize(
    "opt",
    [
        paper_adasps(direction=optax.scale_by_rms()),
        polyak.adasvrls(P, direction=optax.clip(1.0)),
        paper_adasps(momentum=0.9),
        polyak.auto_adamw(),
        optax.inject_hyperparams(optax.adam)(0.1),
        optax.inject_hyperparams(optax.sgd)(0.1, momentum=0.9),
    ],
)
def test_a_step_that_is_not_along_the_gradient_takes_only_weight_decay(opt):
    with pytest.raises(ValueError, match=r"wrong point.*use adasvrps"):
        polyak.proximal(opt, polyak.l1(1.0)).init(jnp.ones(2))
    assert jax.tree.leaves(polyak.proximal(opt, polyak.l2(1.0)).init(jnp.ones(2)))


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(
            polyak.adasps(), optax.scale_by_schedule(optax.linear_schedule(1, 0, 9))
        ),
        optax.chain(optax.adam(1e-3), polyak.adasls()),
        optax.named_chain(("clip", optax.clip(1.0)), ("rule", polyak.sps())),
    ],
)
def test_a_chain_is_refused_even_with_weight_decay(opt):
    for transform in (jax.jit, lambda fn: fn):
        with pytest.raises(ValueError, match="Wrap the optimizer itself"):
            transform(polyak.proximal(opt, polyak.l2(1.0)).init)(jnp.ones(2))


@pytest.mark.parametrize(
    "direction",
    [
        optax.scale_by_rms(decay=0.9999),
        optax.clip_by_global_norm(10.0),
        optax.adam(1e-3),
        optax.scale(1e3),
    ],
    ids=["rms", "clip", "adam", "scale"],
)
@each(["adasps", "adasvrps"])
def test_weight_decay_does_not_depend_on_the_scale_of_a_direction(name, direction):
    setting = {"total_steps": 1500} if name == "adasps" else {"refresh_prob": P}
    opt = getattr(polyak, name)(**setting, direction=direction)
    found = solve(polyak.proximal(opt, polyak.l2(0.5)))
    assert_same_fit(found, Ridge(0.5 * N), atol=0.05 if name == "adasps" else 1e-3)


@pytest.mark.parametrize(
    "link",
    [optax.scale_by_rms(), optax.stateless(lambda g, _: g * 2.0 ** np.arange(8))],
    ids=["rms", "diagonal"],
)
def test_the_lasso_after_a_preconditioner(link):
    opt = optax.chain(link, polyak.proximal(polyak.adasvrps(P), polyak.l1(0.2)))
    assert_same_fit(solve(opt), Lasso(0.2))


def test_the_lasso_leaves_frozen_entries_as_they_are():
    is_free, start = np.arange(8) > 0, np.ones(8)
    lasso = polyak.proximal(polyak.adasvrps(P), polyak.l1(0.2))
    opt = optax.chain(optax.stateless(lambda g, _: g * is_free), lasso)
    problem = types.SimpleNamespace(data=(X, Y), start=start)
    found = run(opt, problem, draw(N, 1500, 8), loss=squares).iterates[-1]
    rest = Lasso(0.2, fit_intercept=False, tol=1e-12).fit(X[:, 1:], Y - X[:, 0])
    np.testing.assert_allclose(found, [1, *rest.coef_], atol=1e-6)


@pytest.mark.parametrize("name", ["simplex", "box", "non_negative", "l2_ball"])
def test_a_projection_is_not_taken_for_a_proximal_operator(name):
    with pytest.raises(TypeError, match=r"polyak.project\(projection\)"):
        polyak.proximal(polyak.adasps(), getattr(optax.projections, f"projection_{name}"))


def test_operators_that_do_not_compose_are_refused():
    opt = polyak.proximal(polyak.adasvrps(P), polyak.l1(1.0))
    with pytest.raises(ValueError, match="their sum as one function"):
        polyak.proximal(opt, polyak.project(optax.projections.projection_simplex))


@pytest.mark.parametrize(
    ("opt", "penalty", "remedy"),
    [
        (optax.sgd(0.1), polyak.l2(1.0), "inject_hyperparams"),
        (
            polyak.accumulate(paper_adasps(), 2),
            polyak.l2(1.0),
            "polyak.accumulate around the result",
        ),
        (paper_adasps(), polyak.l1(-1.0), "0 or more"),
        (paper_adasps(), polyak.l2(np.ones(3)), "use jax.vmap"),
        (paper_adasps(), polyak.l1({"w": 1.0}), "pytree like `params`"),
        (paper_adasps(), lambda x, step_size: x.sum(), "like the parameters"),
    ],
)
def test_mistakes_name_their_remedy(opt, penalty, remedy):
    opt, x = polyak.proximal(opt, penalty), jnp.ones(2)
    with pytest.raises(ValueError, match=remedy):
        opt.update(x, opt.init(x), x, value=1.0)


@pytest.mark.parametrize(
    ("penalty", "optimizer", "model"),
    [
        (polyak.l2(0.2), None, Ridge(0.2 * N)),
        (polyak.l1(0.2), polyak.adasvrps(P), Lasso(0.2)),
    ],
    ids=["l2", "l1 with an optimizer"],
)
def test_minimize(penalty, optimizer, model):
    fit = polyak.minimize(
        squares, np.zeros(8), (X, Y), optimizer, penalty=penalty, batch_size=8
    )
    assert fit.converged
    assert_same_fit(fit.params, model, atol=1e-4)
