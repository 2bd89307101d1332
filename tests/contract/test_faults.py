"""The contract, in float32: no bad step stops any optimizer or corrupts its state."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_polyak as polyak
from optax_polyak._base.trees import paths
from tests import catalogue
from tests.catalogue import POLYAK, UNIT_FREE, VARIANCE_REDUCED, build, each
from tests.problems import Quadratic, draw

PROBLEM = Quadratic(spread=0.0)
STEPS = 3000
NAN, INF = np.nan, np.inf


@functools.cache
def runner(name):
    """One compilation serves every fault: they come in as numbers."""
    opt = build(name)

    def run(x, state, centres, units, offset, factors):
        data = jnp.asarray(PROBLEM.data[0]), centres

        def loss(x, batch):
            return units * PROBLEM.jax_loss(x, batch) + offset

        def step(carry, inputs):
            (x, state), (rows, (on_value, on_grad, on_full_grad)) = carry, inputs
            batch = jax.tree.map(lambda a: a[rows], data)
            value, grad = jax.value_and_grad(loss)(x, batch)
            updates, state = opt.update(
                on_grad * grad,
                state,
                x,
                value=on_value * value,
                value_fn=loss,
                batch=batch,
                full_grad_fn=lambda x: on_full_grad * jax.grad(loss)(x, data),
            )
            return (x + updates, state), (x + updates, updates, state)

        return jax.lax.scan(step, (x, state), (draw(PROBLEM.n, STEPS), factors))[1]

    return jax.jit(run), opt.init(jnp.zeros(5))


def simulate(
    name, faults=(), *, start=None, centres=PROBLEM.data[1], units=1.0, offset=0.0
):
    """`faults` pairs steps with factors of the value, gradient and full gradient."""
    run, state = runner(name)
    factors = np.ones((STEPS, 3), np.float32)
    for steps, fault in faults:
        factors[steps] = fault
    start = start or (np.zeros(5, np.float32), state)
    return jax.device_get(run(*start, np.float32(centres), units, offset, factors))


def at(tree, step):
    return jax.tree.map(lambda x: x[step], tree)


def assert_converged(x, solution=PROBLEM.solution):
    assert np.linalg.norm(x - solution) < 1e-2 * np.linalg.norm(solution)


def memory(state):
    """All but the counters and the wait for a refresh, which advance."""
    return [
        leaf
        for path, leaf in zip(paths(state), jax.tree.leaves(state), strict=True)
        if not ({"wait", "refresh_due"} & {*path} or path[-1].startswith("num_"))
    ]


def test_the_catalogue_has_every_exported_optimizer():
    names = {name.partition("+")[0] for name in catalogue.SETTINGS}
    assert names == catalogue.exported_optimizers()


@each()
def test_a_non_finite_step_is_skipped_whole(name):
    first = runner(name)[1]
    in_the_value = [(NAN, 1, 1), (INF, 1, 1), (-INF, 1, 1)] * (
        name != "auto_adamw"
    )  # unread
    for fault in [*in_the_value, (1, NAN, 1), (1, INF, 1)]:
        iterates, updates, states = simulate(name, [([0, 1, 6], fault)])
        assert not updates[[0, 1, 6]].any()
        skipped = optax.tree.get(states, "num_skipped")
        assert skipped[:8].tolist() == [1, 2, 2, 2, 2, 2, 3, 3]
        chex.assert_trees_all_equal(memory(at(states, 1)), memory(first))
        chex.assert_trees_all_equal(memory(at(states, 6)), memory(at(states, 5)))
        chex.assert_tree_all_finite(states)
        assert_converged(iterates[-1])


@each()
def test_zero_and_negative_values_and_gradients(name):
    for fault in [(0, 1, 1), (-1, 1, 1), (1, 0, 1), (0, 0, 1), (1, -1, 1)]:
        iterates, _, states = simulate(name, [([0, 6, 30], fault)])
        chex.assert_tree_all_finite(states)
        assert_converged(iterates[-1])


@each(VARIANCE_REDUCED)
def test_a_bad_full_gradient_keeps_the_old_snapshot_and_is_retried(name):
    for bad in (NAN, INF):
        iterates, _, states = simulate(name, [([0, *range(10, 60)], (1, 1, bad))])
        names = "num_refreshes", "snapshot", "has_snapshot", "num_skipped"
        count, snapshot, has_one, skipped = (optax.tree.get(states, k) for k in names)
        assert count[59] > count[9]
        chex.assert_trees_all_equal(at(snapshot, 59), at(snapshot, 9))
        assert (skipped[0], has_one[1]) == (1, True)
        chex.assert_tree_all_finite(states)
        assert_converged(iterates[-1])


@each(sorted({*catalogue.SETTINGS} - {"adasps+length"}))
def test_follows_the_solution_after_3000_steps_at_it(name):
    noisy = Quadratic(spread=1.0 * (name in VARIANCE_REDUCED))
    iterates, _, states = simulate(name, centres=noisy.data[1])
    assert_converged(iterates[-1], noisy.solution)
    resting = simulate(name, start=at((iterates, states), -1), centres=noisy.data[1])
    moved, _, _ = simulate(name, start=at(resting[::2], -1), centres=noisy.data[1] + 1)
    assert np.linalg.norm(moved[-1] - noisy.solution - 1) < 0.1


@each(UNIT_FREE)
def test_the_units_of_the_loss_do_not_matter(name):
    plain = simulate(name)[0]
    for units in (1e-12, 1e9):
        iterates = simulate(name, units=units)[0]
        np.testing.assert_allclose(iterates[:10], plain[:10], rtol=1e-3, atol=1e-3)
        assert_converged(iterates[-1])


@each(sorted({*POLYAK} - {"sps"}))  # which needs the exact minimum
@pytest.mark.parametrize("offset", [-3.0, -100.0])
def test_a_bound_above_the_losses_is_lowered(name, offset):
    if offset > -10 and name in ("decsps", "adasps+paper"):  # these may stall at it
        offset = -PROBLEM.loss(PROBLEM.start) * 2
    iterates, _, states = simulate(name, offset=offset)
    assert optax.tree.get(states, "margin")[-1] >= -offset
    assert PROBLEM.gap(iterates[-1]) < 0.05 * PROBLEM.gap(PROBLEM.start)


@each(POLYAK)
@pytest.mark.parametrize("steps", [[5], [5, 6, 7], [30]])
@pytest.mark.parametrize("factor", [-1e-6, -1e6])
def test_a_few_losses_below_f_min_lower_no_later_step_size(name, steps, factor):
    def last_rate(fault):
        states = simulate(name, [(steps, (fault, 1, 1))], centres=Quadratic().data[1])[2]
        return np.median(optax.tree.get(states, "learning_rate")[35:50])

    assert last_rate(factor) > last_rate(1) / 3


@each(sorted({*catalogue.SETTINGS} - {*POLYAK}))
def test_the_others_take_negative_losses(name):
    assert_converged(simulate(name, offset=-100.0)[0][-1])


@each()
def test_counters_saturate(name):
    def saturate(path, leaf):
        field = getattr(path[-1], "name", "")
        is_counter = field in ("num_skipped", "num_refreshes", "num_steps")
        return jnp.full_like(leaf, 2**31 - 2) if is_counter else leaf

    start = np.zeros(5, np.float32), jax.tree.map_with_path(saturate, runner(name)[1])
    _, updates, states = simulate(name, [([3, 4, 5], (1, NAN, 1))], start=start)
    assert all((x >= 0).all() for x in jax.tree.leaves(states) if x.dtype == np.int32)
    assert optax.tree.get(states, "num_skipped")[-1] == 2**31 - 1
    assert not updates[3:6].any()
    assert updates[6].any()


def test_a_gradient_whose_square_overflows_still_steps():
    opt, x = polyak.adasps(safeguard=False), jnp.array(60.0)
    updates, _ = opt.update(jnp.exp(x), opt.init(x), value=jnp.exp(x))
    assert updates == pytest.approx(-1.0, rel=1e-5)


def test_a_batch_can_bring_its_own_bound():
    opt, x = polyak.adasps(safeguard=False), jnp.array(2.0)
    assert opt.update(x, opt.init(x), value=-1.0, f_min=-3.0)[0] == pytest.approx(-1.0)
