"""Sparse batches and chunked gradients equal their dense, whole counterparts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import optax_polyak as polyak
from optax_polyak._experiments.problems import logistic_loss
from optax_polyak._minimize.inputs import dataset
from tests.problems import Logistic

pytestmark = pytest.mark.usefixtures("x64")


def prepare(data, batch_size, num_params):
    def place(leaf):
        return leaf.tocsr() if sparse.issparse(leaf) else jnp.asarray(leaf)

    return dataset.prepare(jax.tree.map(place, data), lambda *_: batch_size, num_params)


def ragged(rows=23, columns=50):
    """Empty rows, short rows and one full row."""
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.2)
    dense[::5], dense[7] = 0, 1
    return dense


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("size", [1, 5, 23])
def test_every_sparse_batch_is_right_and_all_rows_are_equally_likely(kind, size):
    dense, weights = ragged(), np.random.default_rng(1).normal(size=(50, 3))
    data = prepare({"x": kind(dense), "row": np.arange(23)}, size, 50)

    def look(start):
        batch = data.batch(start)
        x = batch["x"]
        return batch["row"], x.toarray(), x @ weights, x @ weights[:, 0]

    rows, whole, by_matrix, by_vector = jax.lax.map(look, jnp.arange(23))
    np.testing.assert_array_equal(whole, dense[rows])
    np.testing.assert_allclose(by_matrix, dense[rows] @ weights, atol=1e-12)
    np.testing.assert_allclose(by_vector, dense[rows] @ weights[:, 0], atol=1e-12)
    assert (np.bincount(np.ravel(rows)) == size).all()


def test_one_long_row_does_not_pad_the_others():
    matrix = sparse.vstack([sparse.eye(2000), np.ones((1, 2000))])
    packed = prepare(matrix, 16, 2000).leaves
    assert packed.values.size <= 4 * matrix.nnz  # padded rows would take 1000 times


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_chunked_full_gradient_weights_a_short_chunk(kind, monkeypatch):
    monkeypatch.setattr(dataset, "_MAX_CHUNK_ROWS", 7)
    problem, x, sizes = Logistic(), np.linspace(-1, 1, 6), set()

    def loss(x, batch):
        sizes.add(len(batch[1]))
        return problem.jax_loss(x, batch)

    data = prepare((kind(problem.data[0]), problem.data[1]), 2, 6)
    for value, grad in (
        data.mean(lambda rows: jax.value_and_grad(loss)(x, rows)),
        polyak.chunked_value_and_grad(loss, 7)(x, problem.data),
    ):
        assert value == pytest.approx(problem.loss(x), rel=1e-12)
        np.testing.assert_allclose(grad, problem.grad(x), rtol=1e-10)
    assert sizes == {7, 5}


def test_minimize_on_sparse_data_matches_scikit_learn():
    features = sparse.csr_matrix(ragged(300))
    labels = np.sign(np.random.default_rng(2).normal(size=300))
    result = polyak.minimize(logistic_loss(300), np.zeros(50), (features, labels), tol=1e-8)
    model = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12)
    assert result.status == "converged"
    np.testing.assert_allclose(
        result.params, model.fit(features, labels).coef_[0], atol=1e-6
    )


def test_a_sparse_product_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="of 50 rows"):
        polyak.minimize(
            lambda w, x: jnp.mean(x @ w), np.zeros(9), sparse.csr_array(ragged())
        )
