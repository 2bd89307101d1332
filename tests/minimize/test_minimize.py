"""`minimize` on dense data."""

import itertools
import logging
import signal
import subprocess
import sys
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._minimize import loop, progress, runner
from tests.problems import Logistic, Quadratic, run

PROBLEM = Quadratic(n=40)
ADASPS, ADASVRPS = polyak.adasps(), polyak.adasvrps(0.2)


def solve(optimizer=None, params=PROBLEM.start, loss=PROBLEM.jax_loss, **options):
    options = {"batch_size": 4, "data": PROBLEM.data} | options
    return polyak.minimize(loss, params, optimizer=optimizer, **options)


def test_converges_and_reports_true_figures(strict):
    result = solve()
    history = result.history
    assert result.status == "converged"
    np.testing.assert_allclose(result.params, PROBLEM.solution, atol=1e-3)
    np.testing.assert_array_equal(history.epoch, np.arange(len(history.loss)))
    ends = PROBLEM.start, np.asarray(result.params, float)
    np.testing.assert_allclose(history.loss[[0, -1]], list(map(PROBLEM.loss, ends)), 1e-5)
    assert history.grad_norm[0] == pytest.approx(np.linalg.norm(PROBLEM.grad(ends[0])))
    assert history.gradient_evaluations[0] == 0
    # Besides the steps' two gradients, an epoch has two searches and five products.
    assert (np.diff(history.gradient_evaluations) >= (2 + 2 + 5) * 40).all()
    assert history.learning_rate[-1] == optax.tree.get(result.state, "learning_rate")


def test_an_optimizers_work_is_its_steps_and_refreshes():
    history = solve(polyak.auto_svrg(polyak.periodic_refresh(10)), max_epochs=4).history
    np.testing.assert_array_equal(history.gradient_evaluations, 3 * 40 * history.epoch)


def test_tol_zero_runs_every_epoch_and_is_no_success():
    result = solve(tol=0, max_epochs=150)
    assert (result.status, len(result.history.loss)) == ("max_epochs", 151)


@pytest.mark.parametrize("opt", [polyak.adasvrls(0.5), polyak.adasvrg(0.5), optax.lbfgs()])
def test_full_batches_equal_a_plain_loop(opt, x64):
    problem = Logistic()
    result = solve(
        opt,
        problem.start,
        problem.jax_loss,
        data=problem.data,
        batch_size=99,
        max_epochs=6,
        tol=0,
    )
    if not polyak.refresh_due(opt.init(problem.start)):
        assert np.linalg.norm(problem.grad(np.array(result.params))) < 1e-2
        return
    expected = run(opt, problem, np.tile(np.arange(40), (6, 1))).iterates[-1]
    np.testing.assert_allclose(result.params, expected, rtol=1e-9)


def test_the_shared_full_gradient_is_the_snapshots():
    for epochs in (1, 2, 3):
        snapshot = solve(ADASVRPS, max_epochs=epochs).opt_state.estimator.snapshot
        np.testing.assert_allclose(
            snapshot.full_grad, PROBLEM.grad(np.array(snapshot.point)), atol=1e-4
        )


def test_rows_are_drawn_evenly_and_by_the_key():
    def counts(seed):
        return polyak.minimize(
            loss,
            np.zeros(7),
            np.eye(7),
            opt,
            batch_size=2,
            max_epochs=2000,
            tol=0,
            key=jax.random.key(seed),
        ).params

    def loss(x, batch):
        return -jnp.mean(batch @ x)

    opt = optax.sgd(2.0)
    np.testing.assert_allclose(counts(0), 16000 / 7, rtol=0.07)
    assert (counts(0) == counts(0)).all()
    assert (counts(0) != counts(1)).any()


@pytest.mark.parametrize(
    ("opt", "average"), [(None, False), (ADASVRPS, False), (ADASVRPS, True)]
)
def test_resuming_is_exact(opt, average):
    options = {"tol": 0, "average": average}
    whole = solve(opt, max_epochs=7, key=jax.random.key(5), **options)
    first = solve(opt, max_epochs=3, key=jax.random.key(5), **options)
    second = solve(opt, first.params, max_epochs=4, state=first.state, **options)
    chex.assert_trees_all_equal(second[:2], whole[:2])
    chex.assert_trees_all_equal(
        second.history, jax.tree.map(lambda x: x[3:], whole.history)
    )


def test_a_second_call_compiles_nothing(caplog):
    def loss(x, batch):
        return 1.25 * PROBLEM.jax_loss(x, batch)

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        solve(loss=loss, max_epochs=2)
        assert "Compiling" in caplog.text
        caplog.clear()
        solve(loss=loss, max_epochs=200, tol=0, data=Quadratic(2.0, n=40).data)
        assert "Compiling" not in caplog.text


def test_projection_finds_the_constrained_minimum():
    def ball(x):
        return optax.projections.projection_l2_ball(x, 1.0)

    result = solve(params=np.full(5, 9.0), projection=ball)
    x = np.array(result.params)
    assert result.status == "converged"
    grad = PROBLEM.grad(x)
    np.testing.assert_allclose(x, -grad / np.linalg.norm(grad), atol=1e-3)
    assert result.history.loss[0] == pytest.approx(PROBLEM.loss(np.full(5, 5**-0.5)))


def test_the_scales_of_auto_svrg_do_not_move_a_constrained_minimum():
    features = np.random.default_rng(0).normal(size=(256, 4)) * [1, 2, 4, 16]
    best, normal = np.array([0.5, 0.3, 0.2, 0]), np.array([3.0, 3, 3, 1])
    # The gradient at `best` is then normal to the simplex.
    targets = features @ (best + np.linalg.solve(features.T @ features / 256, normal))
    result = polyak.minimize(
        lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2,
        np.full(4, 0.25),
        (features, targets),
        polyak.auto_svrg(1 / 32),
        batch_size=8,
        projection=optax.projections.projection_simplex,
    )
    assert result.status == "converged"
    np.testing.assert_allclose(result.params, best, atol=5e-3)


def test_average_returns_the_mean_iterate():
    opt = optax.sgd(0.1)
    result = solve(opt, batch_size=40, max_epochs=5, average=True)
    iterates = run(opt, PROBLEM, np.tile(np.arange(40), (4, 1))).iterates
    np.testing.assert_allclose(result.params, iterates.sum(axis=0) / 5, rtol=1e-5)
    assert result.history.loss[-1] == pytest.approx(
        PROBLEM.loss(np.array(result.params)), rel=1e-5
    )


def test_complex_parameters():
    data = np.array([1 + 2j, 3 - 4j, 2 + 5j])
    result = polyak.minimize(lambda z, b: jnp.mean(jnp.abs(z - b) ** 2), 0j, data)
    assert result.params == pytest.approx(2 + 1j, abs=1e-3)


def shifted(x, batch, offset):
    return PROBLEM.jax_loss(x, batch) + offset


@pytest.mark.parametrize("offset", [-1e3, -30.0], ids=["from the start", "on the way"])
def test_a_loss_below_f_min_is_named(offset, capsys):
    result = solve(ADASPS, loss=shifted, args=(offset,))
    assert result.status in ("max_epochs", "diverged")
    assert not result.history.num_skipped.any()
    assert "`f_min`" in result.message
    assert result.message in capsys.readouterr().err


def test_skipped_steps_are_named(capsys):
    at_the_bound = np.tile(np.eye(5)[0], (40, 1))
    paper = polyak.adasps(safeguard=False)
    result = solve(paper, loss=lambda x, rows: jnp.mean(rows @ x), data=at_the_bound)
    assert result.status == "skipped"
    assert "100 of 100 steps were skipped" in result.message
    assert "`f_min`" in result.message
    assert result.message in capsys.readouterr().err


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.02)])
def test_a_healthy_fit_runs_under_debug_nans(optimizer):
    expected = solve(optimizer, max_epochs=5)
    with jax.debug_nans():
        result = solve(optimizer, max_epochs=5)
    chex.assert_trees_all_equal(result[:3], expected[:3])


def test_under_a_trace_debug_nans_pads_the_history_with_infinity():
    with jax.debug_nans():
        result = jax.jit(lambda x: solve(params=x, max_epochs=63))(PROBLEM.start)
    assert result.converged
    assert np.isinf(result.history.loss).tolist() == (result.history.epoch < 0).tolist()


def test_divergence_returns_the_best_point():
    opt = optax.inject_hyperparams(optax.sgd)(lambda t: jnp.where(t < 20, 0.1, 1.0))
    for epochs in (3, 100):  # merely higher, then infinite
        result = solve(opt, max_epochs=epochs)
        assert result.status == "diverged"
        assert "too long" in result.message
        assert PROBLEM.gap(result.params) < 1
    assert len(result.history.loss) < 30


@pytest.mark.parametrize("opt", [None, ADASPS])
def test_nan_in_the_data_is_named(opt):
    data = jax.tree.map(np.copy, PROBLEM.data)
    data[1][3, 0] = np.nan
    result = solve(opt, data=data)
    assert result.status == "diverged"
    assert "check the data" in result.message
    assert np.isfinite(result.params).all()


def interrupted_in_call(number, optimizer):
    """Ctrl-C comes as that call of the compiled loop ends, before its work is kept."""
    calls, call_compiled = itertools.count(1), runner.call_compiled

    def interrupting(fn, *args, **static):
        ends = call_compiled(fn, *args, **static)
        if fn is loop.run and next(calls) == number:
            signal.raise_signal(signal.SIGINT)
        return ends

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with mock.patch.object(runner, "call_compiled", interrupting):
            return solve(optimizer, max_epochs=10**9, tol=0)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("optimizer", [None, ADASPS])
def test_ctrl_c_returns_the_work_so_far(optimizer):
    result = interrupted_in_call(2, optimizer)
    assert (result.status, list(result.history.epoch)) == ("interrupted", [0, 1])
    again = solve(optimizer, max_epochs=1, tol=0)
    chex.assert_trees_all_equal(result[:3], again[:3])


@pytest.mark.parametrize("optimizer", [None, ADASPS])
def test_ctrl_c_in_the_first_call_returns_a_start_that_resumes(optimizer):
    result = interrupted_in_call(1, optimizer)
    assert (result.status, len(result.history.epoch)) == ("interrupted", 0)
    resumed = solve(optimizer, result.params, state=result.state, max_epochs=2, tol=0)
    chex.assert_trees_all_equal(resumed[:3], solve(optimizer, max_epochs=2, tol=0)[:3])


def test_the_bar_shows_on_long_runs_or_on_request(capsys, monkeypatch):
    for long_run, show, shown in [
        (1e9, None, 0),
        (1e9, True, 1),
        (0, None, 1),
        (0, False, 0),
    ]:
        monkeypatch.setattr(progress, "_LONG_RUN", long_run)
        solve(ADASPS, max_epochs=5, progress=show)
        assert ("epoch 5/5" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (np.zeros((0, 5)),) * 2}, "`data` is empty"),
        ({"data": ()}, "`data` is empty"),
        ({"data": {"x": np.ones(4), "y": np.ones(3)}}, r"'x'\] has 4.*'y'\] has 3"),
        ({"data": [1.0, 2.0]}, "turn lists into arrays"),
        ({"data": np.array(["a", "b"])}, "not all numbers"),
        ({"loss": lambda x, batch: batch[0] @ x}, "must be a scalar.*mean"),
        ({"loss": lambda x, batch: (x @ x, 0)}, "must be a scalar.*aux"),
        ({"params": np.zeros(5, int)}, "floating-point"),
        ({"optimizer": polyak.adasps}, "must be built"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"max_epochs": 1.5}, "`max_epochs`"),
        ({"tol": -1.0}, "`tol`"),
        ({"state": ADASPS.init(np.zeros(5))}, "`state` does not fit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options)


def test_the_core_imports_no_extra():
    code = "import optax_polyak, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    extras = {"sklearn", "flax", "matplotlib", "scipy.sparse", "optax_polyak._experiments"}
    assert "optax" in loaded
    assert not extras & set(loaded)
