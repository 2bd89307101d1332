"""Each stopping criterion and probe by itself, on one parameter whose loss is known."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_polyak._minimize.curvature.model import FirstOrder, Model
from optax_polyak._minimize.nonsmooth import Term
from optax_polyak._minimize.stopping import criteria, probes
from optax_polyak._minimize.vectors import Layout, Point, Preconditioner

EPS, TOL = 2.0**-23, 1e-5
FLOOR = EPS**2 / 12  # at x = 1, with a curvature of 1


def model_of(x=1.0, grad=0.0, value=0.0, curvature=1.0, variance=1.0, **changes):
    """With 100 rows, so a variance of 1 puts one standard error at a decrement of 0.01."""
    one = jnp.ones(1)
    point = Point(x * one, jnp.float32(value), grad * one)
    first = FirstOrder(point, Term().face(point, one), one, one[None], 0, 100, EPS)
    size = abs(curvature)
    model = Model(
        first=first,
        preconditioner=Preconditioner(0 * one[None], one, one / size),
        step=-point.grad / size,
        scale=size**0.5 * one,
        decrement=jnp.float32(grad**2 / size),
        variance=jnp.float32(variance),
        is_solved=jnp.array(True),
        min_curvature=jnp.float32(1),
        is_linear=one < 0,
        mixed_direction=(-1 if grad < 0 else 1) * size**-0.5 * one,
        concave_direction=(curvature < 0) * size**-0.5 * one,
        ridge=lambda limit: (0 * one, jnp.float32(0)),
        rows=0,
    )
    return model._replace(**changes)


def test_the_rounding_floor():
    assert criteria.is_at_rounding_floor(model_of(grad=EPS / 2))
    assert not criteria.is_at_rounding_floor(model_of(grad=EPS))
    assert not criteria.is_at_rounding_floor(model_of(is_solved=False))


def test_progress_is_in_the_loss_or_in_the_decrement():
    model = model_of(grad=0.1, value=1e6)
    assert criteria.has_progressed(model, 1e6 + 2, 0.01)
    assert criteria.has_progressed(model, 1e6, 0.03)
    assert not criteria.has_progressed(model, 1e6 + 0.5, 0.015)


def test_settling_and_stalling():
    moving = model_of(grad=0.1)
    assert [bool(criteria.has_settled(moving, idle)) for idle in (1, 2)] == [False, True]
    assert criteria.has_settled(model_of(), 0)
    assert [criteria.has_stalled(idle) for idle in (4, 5)] == [False, True]


def test_the_sampling_error_is_a_quarter_of_a_standard_error():
    assert criteria.is_within_sampling_error(model_of(grad=0.024), TOL)
    assert not criteria.is_within_sampling_error(model_of(grad=0.026), TOL)
    assert criteria.is_within_sampling_error(model_of(grad=0.24), 10 * TOL)
    assert not criteria.is_within_sampling_error(model_of(x=1e7), TOL)


def test_conditioning():
    assert criteria.is_well_conditioned(model_of(min_curvature=2e-4), TOL)
    assert not criteria.is_well_conditioned(model_of(min_curvature=1e-4), TOL)


@pytest.mark.parametrize(
    ("grad", "tol", "idle", "expected"),
    [
        (0.9e-5, TOL, 0, True),
        (1.1e-5, TOL, 0, False),
        (0.02, TOL, 2, True),
        (0.03, TOL, 2, False),
        (0.02, TOL / 2, 2, False),
    ],
)
def test_the_statistical_tolerance(grad, tol, idle, expected):
    assert criteria.meets_statistical_tolerance(model_of(grad=grad), tol, idle) == expected


def test_exact_to_rounding():
    near = model_of(grad=2 * EPS, variance=0)
    assert criteria.is_exact_to_rounding(near, TOL, 2)
    assert not criteria.is_exact_to_rounding(near, TOL, 0)
    assert not criteria.is_exact_to_rounding(near._replace(min_curvature=1e-6), TOL, 2)
    assert not criteria.is_exact_to_rounding(model_of(grad=4 * EPS, variance=0), TOL, 2)


def test_exact_to_tolerance():
    near = model_of(grad=TOL / 2, variance=0)
    assert criteria.is_exact_to_tolerance(near, TOL)
    assert not criteria.is_exact_to_tolerance(near._replace(variance=1.0), TOL)
    assert not criteria.is_exact_to_tolerance(near._replace(min_curvature=1e-6), TOL)
    assert not criteria.is_exact_to_tolerance(model_of(grad=2 * TOL, variance=0), TOL)


@pytest.mark.parametrize(("variance", "grad"), [(1, 0.0249), (0, 0.99 * TOL)])
def test_no_stationary_point_exceeds_the_largest_decrement(variance, grad):
    model = model_of(grad=grad, variance=variance)
    assert criteria.is_stationary(model, TOL, 2)
    assert not criteria.is_stationary(model._replace(is_solved=False), TOL, 2)
    largest = criteria.largest_stationary_decrement(TOL, EPS, model.standard_error, FLOOR)
    assert model.decrement <= largest < 1.03 * model.decrement


def probe(test, loss, x, is_stationary=True, in_other_chunks=None, **changes):
    """`test` at x, with the model and the probes taken from `loss` itself."""
    value, grad = jax.value_and_grad(loss)(x)
    changes = {"curvature": float(jax.grad(jax.grad(loss))(x))} | changes
    model = model_of(x, float(grad), float(value), **changes)

    def evaluate(x, chunk_size):
        return Point(x, *jax.value_and_grad(lambda x: (in_other_chunks or loss)(x[0]))(x))

    data = types.SimpleNamespace(steps_per_epoch=2, other_chunk_size=lambda rows: rows)
    problem = types.SimpleNamespace(
        term=Term(), layout=Layout.of(x), data=data, max_rows=1, evaluate=evaluate
    )
    problem.nearest = lambda x: x
    with jax.disable_jit():
        return bool(
            test(model, probes.take_probes(problem, model, np.bool_(is_stationary)))
        )


def parabola(x):
    return (x - 1) ** 2 / 2


def decay(x):
    return jnp.exp(-x)


def test_a_curved_valley():
    assert probe(probes.is_in_curved_valley, lambda x: (x - 1) ** 4, 1.01)
    assert not probe(probes.is_in_curved_valley, parabola, 1.01)


def test_a_plateau():
    assert probe(probes.is_on_plateau, decay, 20.0)
    assert not probe(probes.is_on_plateau, lambda x: (x - 1) ** 4, 1.01)
    linear = {"curvature": 1.0, "is_linear": np.array([True])}
    assert probe(probes.is_on_plateau, decay, 200.0, **linear)
    assert not probe(probes.is_on_plateau, lambda x: 0 * x, 200.0, **linear)


def test_a_saturated_parameter():
    assert probe(probes.has_saturated_parameter, decay, 20.0)
    assert not probe(probes.has_saturated_parameter, lambda x: (x - 0.01) ** 2, 0.01)


def test_a_minimum_at_infinity():
    assert probe(probes.has_minimum_at_infinity, decay, 20.0)
    assert not probe(probes.has_minimum_at_infinity, parabola, 1.0)
    assert not probe(probes.has_minimum_at_infinity, lambda x: 0 * x, 1.0, curvature=1.0)


def test_a_loss_without_a_lower_bound():
    assert probe(probes.is_unbounded_below, lambda x: -jnp.log(x), 2.0, False)
    assert not probe(probes.is_unbounded_below, parabola, 2.0, False)


def test_a_saddle():
    assert probe(probes.is_saddle, jnp.cos, 0.0)
    assert not probe(probes.is_saddle, parabola, 1.0, curvature=-1.0)  # on a sample


def test_a_ridge():
    ridge = {"curvature": 1e-9, "ridge": lambda limit: (jnp.array([50.0]), 0 * limit)}
    assert probe(probes.is_on_ridge, decay, 50.0, **ridge)
    assert not probe(probes.is_on_ridge, lambda x: 0 * x, 50.0, **ridge)


def test_coarse_products():
    def coarse(x):
        return parabola(jax.lax.reduce_precision(x, 8, 7))

    assert probe(probes.has_coarse_products, coarse, 1.0003, False)
    assert not probe(probes.has_coarse_products, parabola, 1.0003, False)


@pytest.mark.parametrize(
    ("other", "expected"),
    [(parabola, False), (lambda x: parabola(x) + 1, True), (lambda x: (x - 1) / 10, True)],
)
def test_a_loss_that_depends_on_batching(other, expected):
    assert (
        probe(probes.depends_on_batching, parabola, 1.0, in_other_chunks=other) == expected
    )
