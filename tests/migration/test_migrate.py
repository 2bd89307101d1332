"""`migrate` opens the states of `auto_adamw` that release ac585cf stored."""

import functools
import json
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState
from scipy.linalg import block_diag

import optax_polyak as polyak
from tests.catalogue import each
from tests.compatibility import networks, runs
from tests.compatibility.test_releases import FIXTURES

RELEASE = FIXTURES / "format-2" / "ac585cf"
FOLDER = RELEASE / "networks"


def pickled(name, folder=FOLDER):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def from_flax(name, folder=FOLDER):
    return serialization.msgpack_restore((folder / f"{name}.msgpack").read_bytes())


@functools.cache
def from_orbax(folder=FOLDER):
    """As NumPy arrays, whichever devices stored them."""
    with ocp.PyTreeCheckpointer() as checkpointer:
        tree = checkpointer.metadata(folder / "orbax").item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), tree)
        return checkpointer.restore(folder / "orbax", restore_args=as_numpy)


@each(networks.OPTIMIZERS)
def test_a_stored_run_finishes_as_it_would_have(name):
    like = networks.start(name)
    run = polyak.migrate(like, pickled(name))
    chex.assert_trees_all_equal_shapes_and_dtypes(run, like)
    for stored in (from_flax(name), from_orbax()[name], run):
        chex.assert_trees_all_equal(polyak.migrate(like, stored), run)
    chex.assert_trees_all_equal(
        polyak.migrate(jax.eval_shape(lambda: like), pickled(name)), run
    )

    count = networks.STORED_AT // (4 if name.endswith("multisteps") else 1)
    assert optax.tree.get(run[1], "num_steps") == count
    then = json.loads((FOLDER / "final_losses.json").read_text())[name]
    assert networks.final_loss(name, run) == pytest.approx(then, rel=0.1)


def test_the_moments_come_back_from_their_bases():
    old = pickled("network")[1][1]
    state = polyak.migrate(networks.start("network"), pickled("network"))[1]
    assert sum(side is not None for sides in old.bases for side in sides) >= 4
    for name, sides in zip(sorted(old.mean), old.bases, strict=True):
        if sides[0] is None:
            np.testing.assert_array_equal(state.mean[name], old.mean[name])
            continue
        rows = len(old.mean[name])
        m, v = (np.reshape(x[name], (rows, -1)) for x in (old.mean, old.mean_square))
        left, right = (
            block_diag(*blocks, np.eye(n - blocks.shape[0] * blocks.shape[1]))
            for blocks, n in zip(sides, m.shape, strict=True)
        )
        found = (x[name].reshape(m.shape) for x in (state.mean, state.mean_square))
        expected = left @ m @ right.T, left**2 @ v @ right.T**2
        chex.assert_trees_all_close(tuple(found), expected, atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("name", ["network", "network-chain"])
def test_the_step_size_goes_on_from_where_it_was(name):
    run = polyak.migrate(networks.start(name), pickled(name))
    _, state = networks.trainer(name)(run, networks.STORED_AT, networks.STORED_AT + 1)
    # The chain has an `f_min`, which may cap any one step.
    uncapped = optax.tree.get(state, "share") * 2 / networks.STEPS**0.5
    found = uncapped if name == "network-chain" else optax.tree.get(state, "learning_rate")
    then = float(optax.tree.get(pickled(name)[1], "learning_rate"))
    assert found == pytest.approx(then, rel=0.05)


def test_a_stored_vector_reaches_its_minimum():
    like = runs.begun("auto_adamw")
    run = polyak.migrate(like, pickled("auto_adamw", RELEASE))
    for stored in (from_flax("auto_adamw", RELEASE), from_orbax(RELEASE)["auto_adamw"]):
        chex.assert_trees_all_equal(polyak.migrate(like, stored), run)
    assert run[1].num_steps == 12
    end = runs.stepper("auto_adamw")[0](run, runs.draw(12, 288))[0]
    assert runs.PROBLEM.gap(end) < 0.02 * runs.PROBLEM.gap(run[0])


def test_minimize_resumes_from_a_stored_result():
    name = "minimize-auto_adamw"
    old, like = pickled(name, RELEASE), runs.begun(name)
    result = polyak.migrate(like, from_flax(name, RELEASE))
    assert (result.status, result.message) == (old.status, old.message)
    chex.assert_trees_all_equal(result.history, old.history)
    chex.assert_trees_all_equal(
        polyak.migrate(like[:3], from_orbax(RELEASE)[name]), result[:3]
    )
    ends = [runs.fit(name, *saved[:2]) for saved in (old, result)]
    chex.assert_trees_all_equal(ends[0].params, ends[1].params)
    assert ends[0].opt_state.num_steps == 2 * old.opt_state[1].num_steps
    assert ends[0].history.loss[-1] < old.history.loss[-1]


def test_inside_flaxs_containers():
    (params, old), opt = pickled("network"), networks.OPTIMIZERS["network"]()
    expected = polyak.migrate(opt.init(params), old)

    like = TrainState.create(apply_fn=None, params=params, tx=opt)
    stored = serialization.to_state_dict(like.replace(step=210, opt_state=old))
    found = polyak.migrate(like, stored)
    assert found.step == 210
    chex.assert_trees_all_equal(found.opt_state, expected)

    model = nnx.Dict({name: nnx.Param(x) for name, x in params.items()})
    optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)
    nnx.update(
        optimizer, polyak.migrate(nnx.state(optimizer), {"step": 210, "opt_state": old})
    )
    np.testing.assert_array_equal(
        optimizer.opt_state.mean["first"][...], expected.mean["first"]
    )


def test_a_schedule_that_is_injected_now_starts_at_the_stored_step():
    params, old = pickled("network-injected")
    scale = optax.linear_schedule(1.0, 0.0, 420)
    opt = optax.inject_hyperparams(polyak.auto_adamw)(networks.STEPS, step_scale=scale)
    _, state = jax.jit(opt.update)(params, polyak.migrate(opt.init(params), old), params)
    assert state.hyperparams["step_scale"] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["network", "network-chain", "network-partition"])
def test_update_refuses_an_old_state_and_names_migrate(name):
    params, old = pickled(name)
    with pytest.raises(TypeError, match=r"polyak\.migrate\(opt\.init\(params\), state\)"):
        networks.OPTIMIZERS[name]().update(params, old, params, value=1.0)


def test_a_state_that_does_not_fit_is_refused_at_its_first_mismatch():
    (params, old), opt = pickled("network"), networks.OPTIMIZERS["network"]()
    fewer = {name: x for name, x in params.items() if name != "last"}
    current = opt.init(params)
    cases = [
        (opt.init(params | {"first": jnp.ones((6, 17))}), old, r"/mean/first: .*\(6, 16\)"),
        (
            opt.init(params | {"new": jnp.ones(2)}),
            old,
            "/1/mean/new: the stored state has no",
        ),
        (opt.init(fewer), old, "/1/mean/last: `like` has no"),
        (optax.chain(opt).init(params), old, "/0/num_steps: the stored state has no"),
        (current, optax.adam(1.0).init(params), "/num_steps: the stored state has no"),
        (current, None, "/num_steps: the stored state has no"),
        (current, current._asdict() | {"extra": 1.0}, "/extra: `like` has no"),
        (current, current._replace(num_steps=0.5), "/num_steps: the stored dtype is float"),
    ]
    for like, stored, message in cases:
        with pytest.raises(ValueError, match=message):
            polyak.migrate(like, stored)


@each(runs.NAMES)
def test_a_current_state_passes_through(name):
    like = runs.stepper(name)[1]
    stored = jax.tree.map(lambda x: ~x if x.dtype == bool else x + 1, like)
    for form in (stored, serialization.msgpack_restore(serialization.to_bytes(stored))):
        chex.assert_trees_all_equal(polyak.migrate(like, form), stored)
