"""What `migrate` does beyond `tests/compatibility`, which opens every stored state."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState
from scipy.linalg import block_diag

import optax_polyak as polyak
from tests.catalogue import each
from tests.compatibility import networks, runs, test_releases

FOLDER = test_releases.FIXTURES / "format-2" / "ac585cf" / "networks"


def pickled(name):
    return test_releases.pickled(name, FOLDER)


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
        (optax.chain(opt).init(params), old, "/0/.*: the stored state has no"),
        (current, optax.adam(1.0).init(params), "/units/kept: the stored state has no"),
        (current, None, "/units/kept: the stored state has no"),
        (current, current._asdict() | {"extra": 1.0}, "/extra: `like` has no"),
        (current, current._replace(num_steps=0.5), "/num_steps: the stored dtype is float"),
    ]
    for like, stored, message in cases:
        with pytest.raises(ValueError, match=message):
            polyak.migrate(like, stored)


def test_an_injected_typed_key_becomes_raw_data():
    like = optax.inject_hyperparams(polyak.auto_svrg)(0.1, key=jax.random.key(0))
    like = like.init(jnp.ones(2))
    stored = like._replace(hyperparams=like.hyperparams | {"key": jax.random.key(5)})
    assert polyak.migrate(like, stored).hyperparams["key"].tolist() == [0, 5]


@each(["adasps+length", "adasls+length"])
def test_a_run_of_known_length_keeps_its_place(name):
    old = test_releases.pickled(name, test_releases.FIXTURES / "format-5" / "7ec81c2")
    assert optax.tree.get(polyak.migrate(runs.stepper(name)[1], old), "num_steps") == 12


def test_a_pretrained_leaf_stays_one():
    like = runs.stepper("pretrained")[1]
    old = test_releases.pickled("pretrained", test_releases.RELEASES[-1])
    units = polyak.migrate(like, old)[1].units
    assert (units.trained.tolist(), units.kept.tolist()) == ([True], [0])


@each(runs.NAMES)
def test_a_current_state_passes_through(name):
    like = runs.stepper(name)[1]
    stored = jax.tree.map(lambda x: ~x if x.dtype == bool else x + 1, like)
    for form in (stored, serialization.msgpack_restore(serialization.to_bytes(stored))):
        chex.assert_trees_all_equal(polyak.migrate(like, form), stored)


@each(["adasvrps", "adasvrls", "auto_svrg"])
def test_untuned_svrg_keeps_its_snapshot_and_its_step_size(name):
    old = test_releases.pickled(name, test_releases.FIXTURES / "format-5" / "7ec81c2")
    new = polyak.migrate(runs.stepper(name)[1], old)
    chex.assert_trees_all_equal(*(optax.tree.get(x, "snapshot") for x in (old, new)))
    assert optax.tree.get(new, "step_size") == optax.tree.get(old, "safe_step") > 0


def test_untuned_svrg_keeps_its_scales():
    old = test_releases.pickled("adasvrps", test_releases.FIXTURES / "format-5" / "7ec81c2")
    peaks = np.array([1, 2, 400, 1 / 40, 1], "f")
    known = {"peaks": peaks, "total": 1.0, "typical_share": 1.0, "num_snapshots": 10**4}
    new = polyak.migrate(runs.stepper("adasvrps")[1], optax.tree.set(old, **known))
    np.testing.assert_allclose(optax.tree.get(new, "reduced"), [1, 1, 0.01, 10, 1], 1e-5)
