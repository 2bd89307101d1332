"""Proximal steps, against their transcription and against scikit-learn's solutions."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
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
    x, rule, expected = problem.start, ref.adasps(), []
    next(rule)
    for rows in batches:
        g = problem.grad(x, rows)
        eta = rule.send((x, None, problem.loss(x, rows), g, 0.0))
        expected.append(x := OPERATORS[name](x - eta * g, eta))
    found = run(polyak.proximal(paper_adasps(), penalty), problem, batches)
    np.testing.assert_allclose(found.iterates, expected, atol=1e-9)

    found = run(polyak.proximal(polyak.adasvrps(0.125), penalty), problem, batches)
    refreshes = np.array(found.refreshes)
    expected = ref.estimated_mu(problem, batches, refreshes, 0.125, prox=OPERATORS[name])
    np.testing.assert_allclose(found.iterates, expected, atol=1e-8)


@pytest.mark.parametrize(
    "opt",
    [
        polyak.adasvrps(P),
        polyak.adasvrls(P),
        optax.inject_hyperparams(polyak.svrg)(0.1, P),
        polyak.loopless_svrg(optax.inject_hyperparams(optax.sgd)(100.0), P, mu=None),
    ],
    ids=["adasvrps", "adasvrls", "svrg", "shortened to the cap"],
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


def test_two_penalties_make_the_elastic_net():
    opt = polyak.proximal(
        polyak.proximal(polyak.adasvrps(P), polyak.l1(0.2)), polyak.l2(0.2)
    )
    assert_same_fit(solve(opt), ElasticNet(0.4, l1_ratio=0.5))


def test_a_batch_with_no_gradient_is_penalized_and_a_bad_one_is_not():
    opt, x = polyak.proximal(paper_adasps(), polyak.l1(1.0)), jnp.full(1, 3.0)
    _, state = opt.update(jnp.ones(1), opt.init(x), x, value=0.5)
    assert opt.update(0 * x, state, x, value=0.0)[0] == -0.5
    assert opt.update(0 * x, state, x, value=np.nan)[0] == 0
    assert opt.update(np.nan * x, state, x, value=1.0)[0] == 0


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
        polyak.adasps_adam(10),
        paper_adasps(momentum=0.9),
        polyak.auto_adamw(),
        optax.inject_hyperparams(optax.adam)(0.1),
        optax.inject_hyperparams(optax.sgd)(0.1, momentum=0.9),
        optax.chain(paper_adasps(), optax.scale(0.5)),
        optax.named_chain(("rule", polyak.sps()), ("half", optax.scale(0.5))),
    ],
)
def test_a_step_that_is_not_along_the_gradient_takes_only_weight_decay(opt):
    with pytest.raises(ValueError, match="wrong point: wrap the plain optimizer"):
        polyak.proximal(opt, polyak.l1(1.0)).init(jnp.ones(2))
    assert jax.tree.leaves(polyak.proximal(opt, polyak.l2(1.0)).init(jnp.ones(2)))


@pytest.mark.parametrize(
    ("opt", "penalty", "remedy"),
    [
        (optax.sgd(0.1), polyak.l2(1.0), "inject_hyperparams"),
        (polyak.auto_svrg(P), polyak.l2(1.0), "adasvrps"),
        (
            polyak.accumulate(paper_adasps(), 2),
            polyak.l2(1.0),
            r"accumulate\(polyak.proximal",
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
