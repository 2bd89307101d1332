"""Modules, frames, large integers and auxiliary results, as users have them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

from tests.minimize.regressions import assert_converged, fit, least_squares, squares

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 3))
Y = X @ [1, 2, 3] + 4 + RNG.normal(size=40)
SOLUTION, _ = least_squares(np.c_[X, np.ones(40)], Y)
FRAME = pd.DataFrame(
    {"flag": X[:, 0] > 0, "count": pd.array(np.arange(40), "Int64"), "size": X[:, 2]}
)


def module_loss(model, batch):
    return jnp.mean((jax.vmap(model)(batch[0])[:, 0] - batch[1]) ** 2)


def test_an_equinox_module_keeps_its_functions_and_integers():
    class Model(eqx.Module):
        layer: eqx.nn.Linear
        link: callable
        order: jax.Array
        repeats: int

        def __call__(self, x):
            return sum(self.link(self.layer(x[self.order])) for _ in range(self.repeats))

    layer = eqx.nn.Linear(3, 1, key=jax.random.key(0))
    start = Model(layer, jnp.negative, jnp.array([2, 1, 0]), 2)
    model = fit(module_loss, start, (X, Y)).params
    assert (model.link, model.repeats, model.order.tolist()) == (jnp.negative, 2, [2, 1, 0])
    found = np.append(model.layer.weight[0, ::-1], model.layer.bias)
    np.testing.assert_allclose(-2 * found, SOLUTION, 1e-4)


def test_an_nnx_module_is_fitted_without_dropout_and_left_as_it_was():
    rngs = nnx.Rngs(0)
    start = nnx.Sequential(nnx.Linear(3, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    with pytest.warns(UserWarning, match="Dropout off"):
        layer, dropout = fit(module_loss, start, (X, Y)).params.layers
    np.testing.assert_allclose(
        np.append(layer.kernel[...], layer.bias[...]), SOLUTION, 1e-4
    )
    assert not dropout.deterministic
    assert not start.layers[1].deterministic
    assert not start.layers[0].bias[...].any()


def test_a_frame_is_a_matrix_or_has_columns_by_name():
    def by_name(w, batch):
        return squares(w, (jnp.stack([batch[0][name] for name in FRAME], axis=1), batch[1]))

    expected = least_squares(FRAME.to_numpy(float), Y)
    for loss in (squares, by_name):
        assert_converged(fit(loss, np.zeros(3), (FRAME, pd.Series(Y))), *expected)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a"] * 40, "Column 'bad' .* not numbers"),
        (pd.Categorical(["a"] * 40), "Column 'bad' .* not numbers"),
        (pd.date_range("2020", periods=40), "Column 'bad' .* not numbers"),
        (pd.array([None, *range(39)], "Int64"), "Column 'bad' .* blank in 1 "),
        ([np.nan] * 40, "Column 'bad' .* blank in 40 "),
        (2**40 + np.arange(40), "Column 'bad' .* beyond 32 bits"),
    ],
)
def test_a_bad_column_is_named(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(squares, np.zeros(4), (FRAME.assign(bad=column), Y))


def test_large_integers_are_used_as_numbers_and_never_wrap():
    features = (X * [1e11, 1, 1e3]).astype(np.int64)
    assert_converged(fit(squares, np.zeros(3), (features, Y)), *least_squares(features, Y))
    with pytest.raises(ValueError, match=r"data\[0\] holds integers beyond 32 bits.*%"):
        fit(lambda w, b: squares(w, (b[0] % 7, b[1])), np.zeros(3), (features, Y))


def test_has_aux():
    def loss(w, batch):
        return squares(w, batch), {"predictions": batch[0] @ w}

    assert_converged(fit(loss, np.zeros(3), (X, Y), has_aux=True), *least_squares(X, Y))
    with pytest.raises(TypeError, match="must return a pair"):
        fit(squares, np.zeros(3), (X, Y), has_aux=True)
