"""Each part of `auto_adamw` alone, and then their chain, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._networks.leaf_sizes import scale_by_leaf_size
from optax_polyak._networks.matrices import matrix_shape
from optax_polyak._networks.orthogonal import orthogonalize
from optax_polyak._networks.outliers import scale_by_typical_norm
from optax_polyak._networks.rotated_adam import scale_by_rotated_adam
from optax_polyak._networks.step_size import scale_by_tempered_polyak
from tests.networks import transcription as ref

pytestmark = pytest.mark.usefixtures("x64")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def outputs(part, inputs, **extra):
    def step(state, x):
        return part.update(x[0], state, x[0], **x[1])[::-1]

    return jax.lax.scan(step, part.init(jnp.asarray(inputs[0])), (inputs, extra))[1]


@pytest.mark.parametrize(
    ("shape", "matrix"),
    [
        ((), (1, 1)),
        ((7,), (7, 1)),
        ((3, 3, 16, 32), (144, 32)),
        ((32, 16, 3, 3), (32, 144)),
        ((64, 4, 16), (64, 64)),
        ((4, 16, 64), (64, 64)),
        ((12, 768, 3072), (9216, 3072)),
    ],
)
def test_a_leaf_splits_between_inputs_and_outputs(shape, matrix):
    assert matrix_shape(jax.ShapeDtypeStruct(shape, jnp.float32)) == matrix


def test_gradients_are_scaled_by_their_typical_norm():
    grads = normal(40, 3) * np.exp(3 * normal(40, 1, seed=1))
    norms = np.linalg.norm(grads, axis=1)
    expected = [g / ref.gradient_unit(norms[: t + 1]) for t, g in enumerate(grads)]
    np.testing.assert_allclose(outputs(scale_by_typical_norm(), grads), expected, 1e-10)


@pytest.mark.parametrize(
    ("shape", "unit"), [((6, 6), 1), ((11, 3), 1), ((4, 1030), 1), ((5, 9), 1j), ((7,), 1)]
)
def test_rotated_adam(shape, unit):
    grads = normal(85, *shape) + unit * normal(*shape, seed=1)
    adam = ref.RotatedAdam(shape, 0.9)
    found = outputs(scale_by_rotated_adam(0.9), grads)
    np.testing.assert_allclose(found, [adam(g) for g in grads], atol=1e-6)


def test_the_basis_finds_the_axes_of_the_gradients_covariance():
    axes = np.linalg.qr(normal(6, 6))[0]
    grads = axes * 3.0 ** np.arange(6) @ normal(400, 6, 40, seed=1)
    part = scale_by_rotated_adam(0.9)
    state, _ = jax.lax.scan(
        lambda s, g: part.update(g, s)[::-1], part.init(grads[0]), grads
    )
    np.testing.assert_allclose(abs(axes.T @ state.bases[0][0][0]), np.eye(6), atol=0.1)


@pytest.mark.parametrize(
    "leaf",
    [
        normal(5, 9),
        normal(9, 5) + 1j * normal(9, 5, seed=1),
        1e-3 * normal(4, 4),
        normal(6),
        normal(40, 2),
    ],
)
def test_orthogonalize(leaf):
    found = outputs(orthogonalize(), leaf[None])[0]
    np.testing.assert_allclose(found, ref.orthogonalized(leaf), atol=1e-10)


def test_a_large_matrix_is_evened_in_slabs():
    leaf = normal(515, 520)
    expected = np.concatenate([ref.evened(leaf[:258]), ref.evened(leaf[258:])])
    found = outputs(orthogonalize(), leaf[None])[0]
    np.testing.assert_allclose(found, 0.3 * expected / ref.rms(expected), atol=1e-10)


@pytest.mark.parametrize(
    "leaf", [normal(4, 9), normal(40, 2), np.zeros((4, 9)), np.ones(5), np.zeros(5)]
)
def test_sizes_are_those_of_the_start(leaf):
    found = outputs(scale_by_leaf_size(), np.stack([leaf, leaf + 100]))[1]
    np.testing.assert_allclose(found, ref.leaf_size(leaf) * (leaf + 100))


@pytest.mark.parametrize(("total", "f_min"), [(60, None), (900, 0.0)])
def test_the_step_size(total, f_min):
    values = 3 - np.arange(70) / 20 + 0.2 * normal(70)
    slopes = np.exp(normal(70, seed=1) + np.linspace(-3, 4, 70)) * np.sign(
        normal(70, seed=2)
    )
    slopes = np.clip(slopes, -20, 20)
    part = scale_by_tempered_polyak(total, f_min)
    found = outputs(part, np.ones(70), grad=slopes, value=values)
    bound = -np.inf if f_min is None else f_min
    expected = [
        ref.step_size(values[:t], slopes[:t], abs(slopes[:t]), total, bound)
        for t in range(1, 71)
    ]
    np.testing.assert_allclose(found, expected, 1e-9)


def test_the_whole_chain():
    x, y = normal(30, 16, 5), normal(30, 16, 3, seed=1)

    @jax.jit
    @jax.value_and_grad
    def value_and_grad(params, t):
        hidden = jnp.tanh(jnp.asarray(x)[t] @ params[0] + params[1])
        return jnp.mean((hidden @ params[2] - jnp.asarray(y)[t]) ** 2)

    params = start = [normal(5, 7, seed=2), np.zeros(7), 0.1 * normal(7, 3, seed=3)]
    opt = polyak.auto_adamw(100, weight_decay=0.1)
    state, update = opt.init(params), jax.jit(opt.update)
    for t in range(30):
        value, grads = value_and_grad(params, t)
        updates, state = update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
    expected = ref.auto_adamw(
        lambda *args: jax.device_get(value_and_grad(*args)), start, 30, 100, 0.1
    )
    for found, leaf in zip(params, expected, strict=True):
        np.testing.assert_allclose(found, leaf, atol=1e-6)
