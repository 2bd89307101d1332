"""Many fits: `args`, `jit`, `vmap` and the L1 penalty."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import optax_polyak as polyak
from tests.minimize.regressions import ROWS, N, fit, logistic, shrunk, squares


def scaled_problem(n=N, d=12):
    """Columns whose scales differ a thousandfold, of which every other one counts."""
    rng, scales = np.random.default_rng(0), np.geomspace(0.03, 30, d)
    features = rng.normal(size=(n, d))
    signal = features[:, :12:2].sum(axis=1) + features[:, -1]
    return features * scales, signal + 2 + rng.normal(size=n)


def test_members_of_a_vmap_equal_separate_calls_and_a_bad_one_spoils_none():
    features, targets = scaled_problem()
    labels = np.array([targets > 2, targets > 3, targets > 2, features[:, 0] > 0], float)
    labels[2, 7] = np.nan
    starts, keys = (
        np.outer([0, 0.01, 0, 0], np.ones(12)),
        jax.random.split(jax.random.key(0), 4),
    )

    def one(start, labels, key):
        return fit(logistic, start, (features, labels), key=key, max_epochs=40)

    swept = jax.jit(jax.vmap(one))(starts, labels, keys)
    assert swept.status_name[:3].tolist() == ["converged", "converged", "diverged"]
    # Far out on separable classes, rounding can make the batches seem to disagree.
    assert swept.status_name[3] in ("no_minimum", "not_a_mean")
    assert swept.history.loss.shape == (4, 41)
    for i, alone in enumerate(map(one, starts, labels, keys)):
        assert alone.status == [*swept.status_name[:3], "no_minimum"][i]
        if alone.converged:
            np.testing.assert_allclose(swept.params[i], alone.params, 1e-3, 1e-5)
            count = len(alone.history.loss)
            np.testing.assert_allclose(
                swept.history.loss[i, :count], alone.history.loss, 1e-4
            )
            assert (swept.history.epoch[i, count:] == -1).all()


def test_vmap_over_a_value_in_a_closure_with_an_optimizer():
    def one(strength):
        return fit(
            lambda w, b: shrunk(w, b, strength), 0.0, ROWS, optax.sgd(0.2), batch_size=3
        )

    swept = jax.vmap(one)(jnp.array([0.0, 2.0, 50.0]))
    assert swept.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(swept.params[:2], [3, 1], 1e-4)


@pytest.mark.parametrize("way", ["args", "closure", "data", "start"])
def test_a_gradient_through_it_is_refused(way):
    def solution(x):
        return {
            "args": lambda: fit(shrunk, 0.0, ROWS, args=(x,)),
            "closure": lambda: fit(lambda w, b: shrunk(w, b, x), 0.0, ROWS),
            "data": lambda: fit(shrunk, 0.0, x * ROWS, args=(1.0,)),
            "start": lambda: fit(shrunk, x, ROWS, args=(1.0,)),
        }[way]().params

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(solution)(1.0)


def assert_same_fit(found, expected, features):
    np.testing.assert_array_equal(found != 0, expected != 0)
    assert 0 < (expected != 0).sum() < len(expected)
    np.testing.assert_allclose(
        *(w * features.std(axis=0) for w in (found, expected)), 0, 2e-4
    )


def test_a_swept_lasso_with_a_free_intercept_matches_scikit_learn():
    data, strengths = scaled_problem(), np.array([0.01, 0.1, 1])

    def loss(p, batch):
        return squares(p["w"], (batch[0], batch[1] - p["b"]))

    def one(strength):
        penalty = polyak.l1({"w": strength, "b": 0.0})
        return fit(loss, {"w": np.zeros(12), "b": 0.0}, data, penalty=penalty)

    swept = jax.vmap(one)(strengths)
    assert swept.converged.all()
    for i, strength in enumerate(strengths):
        model = Lasso(strength, tol=1e-12).fit(*data)
        assert_same_fit(swept.params["w"][i], model.coef_, data[0])
        assert swept.params["b"][i] == pytest.approx(model.intercept_, abs=1e-4)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")
@pytest.mark.filterwarnings("ignore:The solver 'liblinear' was deprecated")
def test_l1_logistic_regression_matches_scikit_learn():
    features, targets = scaled_problem()
    data = features, 1.0 * (targets > 2)
    model = LogisticRegression(
        C=1 / (0.02 * N), l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-8
    ).fit(*data)
    result = fit(logistic, np.zeros(12), data, penalty=polyak.l1(0.02))
    assert result.status == "converged"
    assert_same_fit(result.params, model.coef_[0], features)
    whole = logistic(result.params, data) + 0.02 * abs(result.params).sum()
    assert result.history.loss[-1] == pytest.approx(float(whole), rel=1e-5)
    nothing = fit(logistic, np.ones(12), data, penalty=polyak.l1(1e3))
    assert (nothing.status, nothing.params.any()) == ("converged", False)


def test_a_lasso_with_more_parameters_than_rows():
    data = scaled_problem(200, 600)
    result = fit(squares, np.zeros(600), data, penalty=polyak.l1(3.0))
    model = Lasso(3.0, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(*data)
    assert result.status == "converged"
    assert_same_fit(result.params, model.coef_, data[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.sgd(0.1)}, "needs the step size"),
        ({"projection": jnp.abs}, "cannot go with `projection`"),
        ({"average": True}, "cannot go with `average`"),
        ({"params": 0j}, "real parameters"),
        ({"penalty": 0.1}, r"must be polyak.l1\("),
        ({"penalty": polyak.l1(-1.0)}, "0 or more"),
        ({"penalty": polyak.l1(np.ones(3))}, "use jax.vmap"),
        ({"penalty": polyak.l1({"w": 1.0})}, "a pytree like `params`"),
    ],
)
def test_a_penalty_that_cannot_be_right_is_refused(options, message):
    options = {"params": 0.0, "penalty": polyak.l1(1.0)} | options
    with pytest.raises((TypeError, ValueError), match=message):
        fit(shrunk, data=ROWS, args=(0.0,), **options)
