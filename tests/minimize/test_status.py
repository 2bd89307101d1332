"""Only a minimum is called converged, and every other ending has its right name."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special

import optax_polyak as polyak
from benchmarks import nist
from benchmarks.tables import FAMILIES, Table
from tests.minimize.regressions import (
    N,
    assert_converged,
    columns,
    fit,
    least_squares,
    linear,
    logistic,
    squares,
)

ZERO = np.zeros(4)
# The second, if the curvature has underflowed while rounding keeps some gradient.
NO_ANSWER = "no_minimum", "ill_conditioned"


def fit_squares(data, start=ZERO, scale=1.0, offset=0.0, **options):
    return fit(squares, start, data, args=(scale, offset), **options)


@pytest.mark.parametrize("start", [ZERO, np.full(4, 1e3)], ids=["zero", "far"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-10, 0), (1e10, 0), (1, -1e6)])
@pytest.mark.parametrize("units", [1, np.array([1, 1e-3, 1e4, 1e-4])], ids=["raw", "other"])
def test_start_units_and_offset_do_not_matter(start, scale, offset, units):
    features, targets = linear()
    data = features * units, targets
    result = fit_squares(data, start, float(scale), float(offset))
    assert_converged(result, *least_squares(*data))


def test_a_refit_from_the_minimum_stops_at_once():
    solution, errors = least_squares(*linear())
    result = fit_squares(linear(), solution)
    assert_converged(result, solution, errors)
    assert result.history.epoch[-1] <= 3


@pytest.mark.parametrize("name", ["logistic", "Poisson", "gamma"])
def test_a_likelihood_on_raw_columns(name):
    features, rng, family = columns(), np.random.default_rng(2), FAMILIES[name]
    truth = np.array([-40 + 12 * (name == "gamma"), 0.02, 1e-5, 10])
    z = features @ truth
    targets = {
        "logistic": 1.0 * (rng.random(N) < special.expit(z)),
        "Poisson": 1.0 * rng.poisson(np.exp(z)),
        "gamma": rng.gamma(1, np.exp(z)),
    }[name]
    for _ in range(20):
        _, slopes, bends = family.derivatives(features @ truth, targets)
        covariance = np.linalg.inv((features.T * bends) @ features)
        truth -= covariance @ (features.T @ slopes)
    result = fit(lambda w, b: family.loss(b[0] @ w, b[1]).mean(), ZERO, (features, targets))
    assert_converged(result, truth, np.diag(covariance) ** 0.5)


def test_a_location_and_a_scale():
    heights = np.random.default_rng(0).normal(170, 10, N)

    def loss(p, rows):
        return jnp.mean(((rows - p[0]) * jnp.exp(-p[1])) ** 2 / 2 + p[1])

    truth = np.array([heights.mean(), np.log(heights.std())])
    assert_converged(fit(loss, np.zeros(2), heights), truth, np.array([10, 0.7]) / N**0.5)


def test_an_exact_fit():
    features, truth = np.random.default_rng(0).normal(size=(N, 4)), np.arange(1.0, 5)
    assert_converged(fit_squares((features, features @ truth)), truth, 4e-5 * truth)


@pytest.mark.parametrize("level", [0, 1000])
def test_a_redundant_column_gets_no_arbitrary_share(level):
    features, targets = linear()
    features[:, 1] -= 2005
    features[:, 3] = 2 * features[:, 1]
    start = level * np.array([0.0, 2, 0, -1])  # which changes no prediction
    result = fit_squares((features, targets), start)
    solution, errors = least_squares(features[:, :3], targets)
    shared = start + np.append(solution * [1, 0.5, 1], solution[1] / 4)
    assert_converged(result, shared, errors[[0, 1, 2, 1]])


def test_fewer_rows_than_parameters():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(30, 90)), rng.normal(size=30)
    result = fit(squares, np.zeros(90), (features, targets))
    assert result.status == "converged"
    np.testing.assert_allclose(features @ result.params, targets, atol=1e-4)
    assert np.linalg.norm(result.params) < 2 * np.linalg.norm(
        np.linalg.pinv(features) @ targets
    )


def test_a_wide_logistic_model_with_a_ridge_is_not_taken_for_degenerate():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(40, 2000)) + 3 * rng.normal(size=(40, 1))
    data, ridge = (features, 1.0 * (rng.random(40) < 0.5)), polyak.l2(0.02)
    assert fit(logistic, np.zeros(2000), data, args=(0.0,), penalty=ridge).converged


def test_many_parameters_with_a_year_and_mixed_units():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(N, 520)) * rng.lognormal(0, 2, 520)
    features, targets = np.c_[columns(), noise], linear()[1]
    result = fit(squares, np.zeros(524), (features, targets))
    assert_converged(result, *least_squares(features, targets))
    short = fit(squares, np.zeros(524), (features, targets), max_epochs=1)
    assert short.status == "max_epochs"


@pytest.mark.parametrize("offset", [0.0, 100.0])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("column", [1, 2, 3])
def test_separable_classes_have_no_minimum(column, seed, offset):
    features = columns(seed)
    labels = 1.0 * (features[:, column] > np.mean(features[:, column]))
    result = fit(logistic, ZERO, (features, labels), args=(offset,))
    assert result.status in (NO_ANSWER if offset else NO_ANSWER[:1])
    assert "penalty" in result.message


def test_one_separating_category_has_no_minimum():
    """In about one draw of fifteen its gradient rounds to 0, but not its curvature."""
    for rng in map(np.random.default_rng, range(40)):
        features = columns()
        features[:, 3] = rng.random(N) < 0.02
        labels = np.maximum(rng.random(N) < 0.5, features[:, 3])
        assert fit(logistic, ZERO, (features, labels), args=(0.0,)).status in NO_ANSWER


def test_a_category_that_the_sample_misses_is_found_in_a_few_epochs():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(6000, 60))
    features[:, 0] = np.arange(6000) < 1
    data = features, features[:, :2] @ [30, 1] + rng.normal(size=6000)
    result = fit(squares, np.zeros(60), data, max_epochs=5)
    assert_converged(result, *least_squares(*data))


def test_a_huge_parameter_that_the_loss_ignores_hides_nothing():
    features, targets = linear()
    features[:, 3] = 0
    result = fit_squares((features, targets), np.array([0, 0, 0, 1e10]))
    solution, errors = least_squares(features[:, :3], targets)
    assert_converged(result, np.append(solution, 1e10), np.append(errors, 1))


def test_a_loss_with_kinks_is_stalled():
    data = np.random.default_rng(0).normal(size=(200, 5))
    result = fit(lambda w, rows: jnp.mean(abs(rows[:, 1:] @ w - rows[:, 0])), ZERO, data)
    assert (result.status, "kinks" in result.message) == ("stalled", True)


@pytest.mark.parametrize("seed", range(5))
def test_classes_that_have_nothing_to_do_with_the_columns_converge(seed):
    labels = np.random.default_rng(seed).permutation(N) % 2.0
    assert fit(logistic, ZERO, (columns(), labels), args=(0.0,)).status == "converged"


def test_a_loss_that_falls_without_end():
    assert fit_squares(linear(), scale=-1.0).status == "no_minimum"


def test_a_saddle_is_named_and_a_small_start_leaves_it():
    def loss(w, rows):
        return jnp.mean((w[0] * w[1] - rows) ** 2)

    rows = np.random.default_rng(0).normal(3, 1, 50)
    assert fit(loss, np.zeros(2), rows).status == "saddle"
    result = fit(loss, np.array([0.1, -0.05]), rows)
    assert result.status == "converged"
    assert result.params.prod() == pytest.approx(rows.mean(), rel=1e-4)


def test_a_model_that_has_become_a_constant_is_not_converged():
    def loss(b, batch):
        return jnp.mean((b[0] * jnp.exp(b[1] / (batch[0] + b[2])) - batch[1]) ** 2)

    x = np.linspace(50, 125, 16)
    y = 0.006 * np.exp(6000 / (x + 350))
    for start in [1e13, -1e15, 5e13], [y.mean() / np.e, 1e12, 1e12]:
        result = fit(loss, np.array(start), (x, y))
        assert result.history.loss[-1] == pytest.approx(y.var(), rel=1e-4)
        assert result.status == "ill_conditioned"
        assert "start elsewhere" in result.message


def growth(w, batch):
    """Its first three parameters degenerate. Each of the others is the mean of a column."""
    x, y, columns = batch
    errors = w[0] * jnp.exp(w[1] / (x + w[2])) - y
    return jnp.mean(errors**2 + jnp.sum((w[3:] - columns) ** 2, axis=1))


@pytest.mark.parametrize("kind", ["l1", "l2", "free box", "active box", "many"])
def test_a_degenerate_model_is_not_converged_in_any_kind_of_run(kind):
    x, size = np.linspace(50, 125, 16), 520 if kind == "many" else 2
    y = 0.006 * np.exp(6000 / (x + 350))
    columns = np.random.default_rng(0).normal(1000, 100, (16, size))
    strength = np.r_[0, 0, 0, np.ones(size)] * 1e-3
    least = np.r_[[-np.inf] * 3, np.full(size, 2000.0 * (kind == "active box"))]
    options = {"projection": lambda w: jnp.maximum(w, least)} if "box" in kind else {}
    if kind in ("l1", "l2"):
        options = {"penalty": getattr(polyak, kind)(strength)}
    start = np.r_[y.mean() / np.e, 1e12, 1e12, columns.mean(axis=0)]
    result = fit(growth, start, (x, y, columns), **options)
    assert (result.params[1] > 1e11, result.status) == (True, "ill_conditioned")


def test_a_parameter_on_a_plateau_is_found_among_many():
    def loss(w, batch):
        bump = jnp.exp(-((batch[0] - w[0]) ** 2))
        return jnp.mean((bump - batch[1]) ** 2 + jnp.sum((w[1:] - batch[2]) ** 2, axis=1))

    x, columns = np.linspace(-2, 2, 32), np.random.default_rng(0).normal(1, 1, (32, 520))
    data = x, np.exp(-((x - 0.5) ** 2)), columns
    assert fit(loss, np.r_[50.0, np.zeros(520)], data).status == "no_minimum"
    assert fit(loss, np.zeros(521), data).status == "converged"


def test_float32s_limits_are_named():
    features, targets = linear()
    tight = fit_squares((features, targets), tol=1e-12)
    assert (tight.status, "Raise `tol`" in tight.message) == ("precision", True)
    features[:, 3] = features[:, 1] ** 2
    bent = fit_squares((features, (features[:, 1] - 2005) ** 2))
    assert (bent.status, "float64" in bent.message) == ("ill_conditioned", True)


def test_a_slow_optimizer_is_not_called_converged():
    result = fit(squares, ZERO, linear(), polyak.adasps())
    assert abs(result.params[1] - 2) > 1
    assert result.status == "max_epochs"


def test_a_projection_converges_on_its_boundary_and_only_there():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(N, 4))
    data = features, features @ [1, -2, 3, -1] + rng.normal(size=N)
    options = {"projection": optax.projections.projection_non_negative}
    result = fit(squares, ZERO, data, **options)
    assert_converged(result, optimize.nnls(*data)[0], np.full(4, N**-0.5))
    slow = fit(squares, ZERO, (columns(), -linear()[1] + 4 * columns()[:, 1]), **options)
    assert abs(slow.params[0] - 4000) > 1000
    assert slow.status == "max_epochs"


def test_a_bound_may_balance_any_gradient_even_of_a_concave_loss():
    def loss(w, rows, sign):
        return jnp.mean(sign * (w[0] - rows[:, 0]) ** 2 + (w[1] - rows[:, 1]) ** 2)

    def box(w):
        return jnp.clip(w, -0.7, 0.7)

    noise = np.random.default_rng(0).normal(size=(50, 2)) / 10
    for sign, centre, expected in (1.0, 1e4, 0.7), (-1.0, 3, -0.7):
        rows = noise + np.array([centre, 0.3])
        result = fit(loss, np.zeros(2), rows, args=(sign,), projection=box)
        assert_converged(
            result, np.array([expected, rows[:, 1].mean()]), np.array([1e-6, 0.01])
        )


def test_an_optimizer_converges_on_an_exact_fit():
    features, truth = np.random.default_rng(0).normal(size=(N, 4)), np.arange(1.0, 5)
    result = fit(squares, ZERO, (features, features @ truth), polyak.adasps())
    assert_converged(result, truth, 4e-4 * truth)


class TestLossesThatAreNoMean:
    """On rows sorted by their target."""

    rng = np.random.default_rng(0)
    features = np.c_[np.ones(9000), rng.normal(size=9000)]
    targets = features @ [1, 2] + rng.normal(size=9000)
    data = features[targets.argsort()], np.sort(targets)

    @staticmethod
    def sum_and_penalty(w, batch):
        return jnp.sum((batch[0] @ w - batch[1]) ** 2) + 5000 * w @ w

    def test_a_sum_is_fitted_in_one_batch(self):
        x, y = self.data
        ridge = np.linalg.solve(x.T @ x + 5000 * np.eye(2), x.T @ y)
        result = fit(self.sum_and_penalty, np.zeros(2), self.data)
        assert_converged(result, ridge, np.full(2, 0.01))

    def test_a_weighted_average_is_too(self):
        def loss(w, batch):
            return jnp.average((batch[0] @ w - batch[1]) ** 2, weights=batch[2])

        (x, y), weights = self.data, np.where(self.data[1] > 4, 30.0, 1)
        solution = np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ y)
        assert_converged(
            fit(loss, np.zeros(2), (x, y, weights)), solution, np.full(2, 0.01)
        )
        is_kept = np.arange(9000) % 500 == 0  # so some groups of rows have no weight
        result = fit(loss, np.zeros(2), (x, y, 1.0 * is_kept))
        assert_converged(result, *least_squares(x[is_kept], y[is_kept]))

    def test_a_sum_that_starts_at_its_minimum_reports_its_whole_loss(self):
        data = self.data[0].copy(), np.zeros(9000)
        data[0][:2], data[1][:2] = data[0][0], (1, -1)
        result = fit(self.sum_and_penalty, np.zeros(2), data)
        assert (result.status, result.history.loss[-1]) == ("converged", 2)

    def test_with_an_optimizer_the_status_says_so(self):
        result = fit(self.sum_and_penalty, np.zeros(2), self.data, optax.sgd(1e-5))
        assert (result.status, "must be a mean" in result.message) == ("not_a_mean", True)


def test_a_loss_with_no_second_derivative():
    @jax.custom_vjp
    def square(r):
        return jax.pure_callback(np.square, r, r)

    square.defvjp(
        lambda r: (square(r), r),
        lambda r, g: (jax.pure_callback(lambda r, g: 2 * r * g, r, r, g),),
    )
    rows = np.random.default_rng(0).normal(3, 1, 50)
    result = fit(lambda w, rows: square(w - rows).mean(), 0.0, rows)
    assert_converged(result, rows.mean(), 1e-3)


@pytest.mark.parametrize("name", ["linear/Longley", "linear/Filip", "nonlinear/MGH10"])
def test_no_false_success_on_nist(name, real_data):
    reference = nist.read(real_data / "nist" / f"{name}.dat")
    for status, is_minimum in nist.outcomes(reference, 32):
        assert is_minimum == (status == "converged")


def test_nists_merged_exponentials_are_no_minimum(real_data):
    reference = nist.read(real_data / "nist" / "nonlinear" / "Lanczos2.dat")
    moved = nist.moved(reference, np.random.default_rng(1))
    for start in moved.starts:
        result = polyak.minimize(moved.loss, start, moved.data, progress=False)
        terms = np.reshape(result.params, (3, 2))  # in any order they are the same minimum
        if result.converged:
            assert moved.is_minimum(terms[terms[:, 1].argsort()].ravel())


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("MGH17", [0.38224164, -338.4519, 338.918, 0.016720502, 0.016676472]),
        ("Eckerle4", [3027454.75, 28632216.0, -23356014.0]),
        ("Hahn1", [0.8624, -0.11009, 0.00464, -8.806e-7, -0.008247, 8.472e-5, -1.5804e-7]),
    ],
)
def test_no_false_success_in_a_flat_valley(name, start, real_data):
    reference = nist.read(real_data / "nist" / "nonlinear" / f"{name}.dat")
    ((status, is_minimum),) = nist.outcomes(
        reference._replace(starts=np.array([start])), 32
    )
    assert is_minimum == (status == "converged")


def test_a_raw_table_reaches_its_published_minimum(real_data):
    table = Table(real_data, "bank_additional")
    result = fit(table.loss, table.start, table.data)
    assert (result.status, result.history.epoch[-1] <= 12) == ("converged", True)
    assert table.value(result.params) == pytest.approx(0.19431490925, abs=1e-7)


@pytest.mark.parametrize(("offset", "noise"), [(1.7e9, 1000), (1e7, 3), (1e4, 3)])
def test_an_offset_that_hides_the_slopes_is_a_matter_of_precision(offset, noise):
    rng = np.random.default_rng(0)
    features = np.c_[rng.normal(size=(3000, 4)), np.ones(3000)]
    targets = offset + noise * (features[:, 0] + rng.normal(size=3000))
    result = fit(squares, np.zeros(5), (features, targets))
    assert result.status == ("precision" if offset / noise > 1e6 else "converged")
