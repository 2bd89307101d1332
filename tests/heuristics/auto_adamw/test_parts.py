"""Each part of `auto_adamw` alone, and then their chain, against NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._base.trees import entries, norm
from optax_polyak._heuristics.auto_adamw import moments
from optax_polyak._heuristics.auto_adamw.batching import map_batches, reduce_leaves
from optax_polyak._heuristics.auto_adamw.matrices import matrix_shape
from optax_polyak._heuristics.auto_adamw.norms import GradientNorms
from optax_polyak._heuristics.auto_adamw.orthogonal import orthogonalize
from optax_polyak._heuristics.auto_adamw.pretraining import structure
from optax_polyak._heuristics.auto_adamw.step_size import StepSize, prior
from optax_polyak._heuristics.auto_adamw.units import Units, first_units
from tests.heuristics.auto_adamw import transcription as ref

pytestmark = pytest.mark.usefixtures("x64")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def outputs(step, state, *inputs):
    """Of step(state, t, *inputs) -> (state, output), for t from 1."""
    counts = 1.0 + np.arange(len(inputs[-1]))
    return jax.lax.scan(lambda state, x: step(state, *x), state, (counts, *inputs))[1]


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


def test_batching_keeps_the_order_of_the_leaves():
    shapes = (2, 3), (300, 300), (1, 4), (2, 3), (300, 300), *[(5, 3)] * 40
    leaves = [normal(*shape, seed=k) for k, shape in enumerate(shapes)]
    sums = jax.jit(lambda x: entries(reduce_leaves(jnp.sum, float, x)))(leaves)
    np.testing.assert_allclose(sums, [x.sum() for x in leaves])
    found = jax.jit(lambda x: map_batches(jnp.flip, x))(leaves)
    chex.assert_trees_all_equal(found, [x[:, ::-1] for x in leaves])


@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
def test_the_global_norm_stays_in_range(size):
    leaves = [np.float32([3 * size]), np.float32([[4 * size, 0]])]
    np.testing.assert_allclose(
        norm(leaves, jnp.float32, reduce_leaves), 5 * size, rtol=1e-6
    )


def test_the_averages_of_the_norm():
    def step(old, t, norm):
        new = old.add(norm, t, jnp.array(False))
        return new, (1 / new.gradient_scale(norm), new.log_change(old), new.stretch)

    norms, reference = np.exp(np.linspace(0, 6, 90) * normal(90)), ref.Norms()
    norms[30] = 1e9
    found = np.transpose(outputs(step, GradientNorms.empty(float), norms))
    expected = [(*reference.add(norm), reference.stretch) for norm in norms]
    np.testing.assert_allclose(found, expected, 1e-10, 1e-14)
    assert found[:, 2].max() > 10


@pytest.mark.parametrize(("unit", "momentum", "stretch"), [(1, 0.9, 1.2), (1j, 0.99, 1)])
def test_adam(unit, momentum, stretch):
    def step(state, t, grad):
        weight = moments.square_weight(t, momentum, stretch)
        direction, *new = moments.adam_step(grad, *state, momentum, weight, True)
        return new, (moments.slope(grad, *state), direction)

    grads, adam = normal(700, 5) + unit * normal(5, seed=1), ref.Adam(momentum)
    expected = zip(
        *[(adam.slope(g), adam.direction(g, stretch)) for g in grads], strict=True
    )
    found = outputs(step, [0 * grads[0], np.zeros(5)], grads)
    chex.assert_trees_all_close(found, tuple(map(np.array, expected)), atol=1e-10)


def test_orthogonalize():
    leaves = [normal(5, 9), normal(9, 5) + 1j * normal(9, 5, seed=1), normal(12, 5)]
    leaves += [1e-3 * normal(4, 4), normal(6), normal(40, 2)]
    expected = [*map(ref.orthogonalized, leaves)]
    chex.assert_trees_all_close(jax.jit(orthogonalize)(leaves), expected, atol=1e-10)


def test_large_matrices_are_orthogonalized_in_blocks_and_kernels_as_matrices():
    wide, kernel = normal(516, 520), normal(3, 3, 4, 16)
    found = jax.jit(orthogonalize)([wide, wide.T, kernel, wide[:515]])
    blocks = np.concatenate([*map(ref.orthogonalized, np.split(wide, 4))])
    flat = ref.orthogonalized(kernel.reshape(36, 16)).reshape(kernel.shape)
    chex.assert_trees_all_close(found[:3], [blocks, blocks.T, flat], atol=1e-10)
    last = ref.orthogonalized(wide[387:515]) * (129 / 128) ** 0.5  # it has a row of padding
    np.testing.assert_allclose(found[3], np.r_[blocks[:387], last], atol=1e-10)


@pytest.mark.parametrize("rank", [1, 8, 64])
def test_the_iteration_on_the_gram_matrix_is_accurate_in_float32(rank):
    leaf = normal(64, rank) @ normal(rank, 96, seed=1)
    (found,) = jax.jit(orthogonalize)([np.float32(leaf)])
    assert ref.rms(found - ref.orthogonalized(leaf)) < 1e-3 * 0.3


def test_units():
    def step(units, t, leaves, slopes):
        units = units.grow(leaves, slopes, t > 10)
        return units, units.current

    starts = [normal(4, 9), normal(60, 3), np.zeros((4, 9)), np.ones(50), np.array(0.07)]
    starts += [normal(40, 1), np.array(1e-3), normal(4, 9) / 100]
    growth, trained = np.linspace(0, 30, 80), np.arange(8) == 7
    leaves = [np.array([x + k * normal(*x.shape, seed=1) for k in growth]) for x in starts]
    leaves[4][5:20] = np.geomspace(0.07, 1e-3, 15)
    slopes = normal(80, 8) + np.linspace(3, -1, 80)[:, None]
    grads = [normal(*x.shape, seed=2) for x in starts]
    first = jax.jit(first_units, static_argnums=3)(starts, grads, trained, float)
    units = Units.unknown(8, float)._replace(first=first, trained=trained)
    found = outputs(step, units, leaves, slopes)
    for k, unit in enumerate(map(ref.Unit, starts, grads, trained)):
        expected = [unit.advance(leaves[k][t], slopes[t, k], t >= 10) for t in range(80)]
        np.testing.assert_allclose(found[:, k], expected, 1e-7)


def test_the_structure_of_a_matrix():
    matrix = normal(7, 2) @ normal(2, 12, seed=1) + normal(7, 12, seed=2) + 3
    np.testing.assert_allclose(jax.jit(structure)(matrix), ref.structure(matrix))


@pytest.mark.parametrize(
    ("total", "momentum", "is_pretrained"),
    [(60, 0.5, False), (100, 0.9, True), (5000, 0.99, False), (np.inf, 0.95, True)],
)
def test_the_step_size(total, momentum, is_pretrained):
    def step(found, t, slope, change):
        found = found.search(slope, t, total, False).back_off(slope, change)
        return found, (found.factor, prior(t, total, momentum), found.num_backoffs)

    slopes, changes = normal(400) + np.cos(np.arange(400) / 15), normal(400, seed=1) / 8
    first = StepSize.first(float)._replace(is_pretrained=is_pretrained)
    factors, priors, counts = outputs(step, first, slopes, changes)
    reference = ref.StepSize(total, is_pretrained, False)
    np.testing.assert_allclose(factors, [*map(reference.advance, slopes, changes)], 1e-10)
    expected = [ref.prior(t + 1, total, momentum) for t in range(400)]
    np.testing.assert_allclose(priors, expected, 1e-10)
    assert counts[-1] == reference.backoffs > 1


@pytest.mark.parametrize(
    ("total", "f_min", "pretrained"), [(100, None, False), (None, 0.85, True)]
)
def test_the_whole_step(total, f_min, pretrained):
    x, y = normal(60, 16, 5), normal(60, 16, 3, seed=1)

    @jax.jit
    @jax.value_and_grad
    def value_and_grad(params, t):
        hidden = jnp.tanh(jnp.asarray(x)[t] @ params[0] + params[1])
        return jnp.mean((hidden @ params[2] - jnp.asarray(y)[t]) ** 2)

    params = start = [normal(5, 40, seed=2), np.zeros(40), normal(40, 3, seed=3) / 3]
    trained = [pretrained, False, pretrained]
    scale = optax.linear_schedule(30.0, 2.0, 64)
    opt = polyak.auto_adamw(
        total,
        weight_decay=0.1,
        step_scale=scale,
        f_min=f_min,
        pretrained=pretrained or None,
    )
    state = opt.init(params)
    for t in range(60):
        value, grads = value_and_grad(params, t)
        updates, state = opt.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
    settings = total or np.inf, 0.1, lambda t: 30 - 28 * t / 64, f_min
    expected = ref.auto_adamw(
        lambda *args: jax.device_get(value_and_grad(*args)), start, trained, 60, *settings
    )
    chex.assert_trees_all_close(params, expected, atol=1e-6)
