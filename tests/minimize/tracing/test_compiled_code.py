"""Compiled code computes the user's loss as it is today, and holds on to none of it."""

import gc
import logging
import types
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from tests.minimize.regressions import ROWS, fit, shrunk

SHRINK = 0.0


def descend(loss, optimizer=None, max_epochs=100, **options):
    """Gradient descent with no stopping test, which is the quickest fit to compile."""
    options = {"batch_size": 3, "tol": 0, "max_epochs": max_epochs} | options
    return fit(loss, 0.0, ROWS, optimizer or optax.sgd(0.1), **options)


@pytest.mark.parametrize(
    "kind", ["global", "attribute", "entry", "array", "0-d", "in scan"]
)
def test_a_value_that_the_loss_reads_is_todays(kind, monkeypatch):
    box, entries, array = types.SimpleNamespace(), {}, np.zeros(2)
    single = np.zeros(())
    read = {
        "global": lambda: SHRINK,
        "attribute": lambda: box.strength,
        "entry": lambda: entries["strength"],
        "array": lambda: jnp.sum(array),
        "0-d": lambda: single,
        "in scan": lambda: jax.lax.fori_loop(0, 1, lambda i, _: jnp.asarray(array)[i], 0.0),
    }[kind]

    def loss(w, rows):
        return shrunk(w, rows, read())

    for strength in (0.0, 2.0, 5.0):
        monkeypatch.setitem(globals(), "SHRINK", strength)
        box.strength = entries["strength"] = array[0] = single[...] = strength
        assert descend(loss).params == pytest.approx(3 / (1 + strength), rel=1e-5)


def test_new_args_and_new_closures_compile_nothing(caplog):
    fit(shrunk, 0.0, ROWS, args=(1.0,))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = fit(lambda *given: shrunk(*given), 0.0, 2 * ROWS, args=(5.0,))
    assert "Compiling" not in caplog.text
    assert result.params == pytest.approx(1, rel=1e-5)


def test_what_the_optimizer_and_the_projection_read_is_todays():
    box = types.SimpleNamespace()
    optimizer = optax.sgd(lambda count: box.rate)

    def projection(w):
        return jnp.minimum(w, box.limit)

    for box.rate, box.limit, expected in [(0.1, 9.0, 0.6), (0.2, 9.0, 1.2), (0.2, 1.0, 1)]:
        result = descend(shrunk, optimizer, 1, args=(0.0,), projection=projection)
        assert result.params == pytest.approx(expected)


def test_a_value_that_only_a_larger_batch_reads_is_todays():
    def loss(w, rows):
        return jnp.mean((w - rows[:used]) ** 2)

    for used in (2, 3):
        history = descend(loss, max_epochs=1, batch_size=1).history
        assert history.loss[0] == pytest.approx(np.mean(ROWS[:used] ** 2))


def scaling_its_gradient(factor, rule):
    if rule == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, t: (x[0], factor() * t[0]))
    else:
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, g: (factor() * g,))
    return identity


PLACES = {
    "bare": lambda f: f,
    "checkpoint": jax.checkpoint,
    "jit": jax.jit,
    "scan": lambda f: lambda w: jax.lax.scan(lambda w, _: (f(w), None), w, length=1)[0],
    "cond in jit": lambda f: jax.jit(lambda w: jax.lax.cond(w < 9, f, jnp.sin, w)),
}


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("place", PLACES)
def test_a_custom_derivative_is_this_calls(place, rule):
    for factor in (1.0, 0.5):
        identity = PLACES[place](scaling_its_gradient(lambda factor=factor: factor, rule))
        result = descend(lambda w, b, f=identity: shrunk(f(w), b, 0), max_epochs=1)
        assert result.history.grad_norm[0] == pytest.approx(6 * factor)
        assert result.params == pytest.approx(0.6 * factor)


def test_what_one_custom_derivative_reads_is_todays():
    box = types.SimpleNamespace()
    identity = scaling_its_gradient(lambda: box.factor, "vjp")

    def loss(w, rows):
        return shrunk(identity(w), rows, 0)

    for box.factor in (1.0, 0.5):
        result = descend(loss, max_epochs=1)
        assert result.history.grad_norm[0] == pytest.approx(6 * box.factor)


def test_with_a_custom_derivative_new_args_compile_nothing(caplog):
    def loss(w, rows, strength):
        return shrunk(jax.checkpoint(jax.nn.relu)(w + 1), rows, strength)

    fit(loss, 0.0, ROWS, args=(1.0,))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = fit(loss, 0.0, ROWS, args=(0.5,))
    assert "Compiling" not in caplog.text
    assert result.params == pytest.approx(1, rel=1e-5)


class Model:
    """Each function that `minimize` is given refers to it."""

    def __init__(self):
        self.table = jnp.arange(3.0)
        self.identity = jax.custom_vjp(lambda x: x)
        self.identity.defvjp(lambda x: (self.identity(x), None), self.backward)

    def backward(self, _, cotangent):
        return (self.table[1] * cotangent,)

    def loss(self, w, rows):
        return shrunk(jax.checkpoint(lambda w: self.identity(w))(w), rows, self.table[2])

    def rate(self, count):
        return 0.1

    def projection(self, w):
        return w


@pytest.mark.parametrize("is_traced", [False, True])
def test_no_closure_is_kept_alive(is_traced):
    def use(model):
        def solve(_):
            optimizer = optax.sgd(model.rate)
            return descend(model.loss, optimizer, 63, projection=model.projection).params

        assert (jax.jit(solve) if is_traced else solve)(0) == pytest.approx(1)
        return weakref.ref(model), weakref.ref(model.table)

    references = use(Model())
    gc.collect()
    assert [reference() for reference in references] == [None, None]


TIMES = np.linspace(0, 2, 12)


def by_diffrax(solver, **options):
    term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=TIMES)
    options = {"saveat": saved, "max_steps": 32} | options
    return lambda p: diffrax.diffeqsolve(term, solver, 0, 2, 0.1, p[0], p[1], **options).ys


def by_loops(p):
    """Euler's method, in a scan of checkpointed loops with a custom derivative."""

    @jax.checkpoint
    def interval(y, _):
        step = scaling_its_gradient(lambda: 1.0, "vjp")
        return jax.lax.fori_loop(0, 4, lambda _, y: step(y - p[1] * y / 22), y), y

    return jax.lax.scan(interval, p[0], length=len(TIMES))[1]


@pytest.mark.parametrize(
    ("path", "num_rows"),
    [(by_loops, 12), (by_loops, 24_000), (by_diffrax(diffrax.Heun()), 12)],
    ids=["loops, one batch", "loops, many chunks", "Diffrax"],
)
def test_the_loss_inside_the_loop_is_the_loss_outside(path, num_rows):
    which = np.arange(num_rows) % len(TIMES)
    noise = 0.02 * np.random.default_rng(0).normal(size=num_rows)
    data = which, 3 * np.exp(-0.7 * TIMES[which]) + noise

    def loss(p, batch):
        return jnp.mean((path(p)[batch[0]] - batch[1]) ** 2)

    result, outside = fit(loss, np.ones(2), data), jax.jit(path)

    def predict(_, *p):
        return np.asarray(outside(np.float32(p)), float)[which]

    for p, inside in ((np.ones(2), 0), (result.params, -1)):
        expected = np.mean((predict(None, *p) - data[1]) ** 2)
        assert result.history.loss[inside] == pytest.approx(expected, rel=1e-4)
    best, covariance = optimize.curve_fit(
        predict, which, data[1], [1, 1], method="trf", diff_step=1e-3
    )
    assert result.status == "converged"
    np.testing.assert_array_less(abs(result.params - best), np.diag(covariance) ** 0.5 / 4)


def test_an_adaptive_solver_on_many_rows_gives_an_optimizer_the_same_loss():
    controller = diffrax.PIDController(rtol=1e-4, atol=1e-6)
    path = by_diffrax(diffrax.Tsit5(), stepsize_controller=controller)
    which = np.arange(16_384) % len(TIMES)
    data = which, 3 * np.exp(-0.7 * TIMES[which])

    def loss(p, batch):
        return jnp.mean((path(p)[batch[0]] - batch[1]) ** 2)

    options = {"batch_size": 8192, "max_epochs": 2, "tol": 0}
    result = fit(loss, np.ones(2), data, optax.sgd(0.1), **options)
    for p, inside in ((np.ones(2), 0), (np.asarray(result.params), -1)):
        exact = np.mean((p[0] * np.exp(-p[1] * TIMES[which]) - data[1]) ** 2)
        assert result.history.loss[inside] == pytest.approx(exact, rel=1e-3)
