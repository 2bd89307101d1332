"""What a release stored opens whole through `migrate`, and the run goes on."""

import functools
import json
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import optax_polyak as polyak
from tests.catalogue import SETTINGS, each
from tests.compatibility import networks, runs

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1 = FIXTURES / "format-1"
RELEASES = sorted(path.parent for path in FIXTURES.glob("*/*/resumed.json"))
STORED = [(r, path.stem) for r in RELEASES for path in sorted(r.glob("*.pickle"))]
PROBLEM = runs.PROBLEM
# The published rules, which must take the steps that the release took.
PUBLISHED = {
    *("adasps", "adasls", "adasps+momentum", "adasls+momentum", "sps", "decsps", "sls"),
    *("adagrad_norm", "svrg", "adasvrg", "loopless_svrg", "proximal", "accumulate"),
    *("projected-average", "adasps+direction", "adasls+direction", "nested-direction"),
    *("sps-growth", "scale_by_adasps", "injected-svrg", "adasvrps+mu", "adasvrls+mu"),
    *("loopless-adagrad", "loopless-chain", "proximal-adasvrps", "proximal-sgd"),
    *("accumulate-adasps", "accumulate-adam", "injected-adasps"),
}
WITH_ADASPS = {"proximal", "accumulate", "projected-average", "loopless-chain"}
# These end elsewhere than at the loss's minimum, or do not converge under noise.
ELSEWHERE = {
    *("projected-average", "proximal-adasvrps", "proximal-sgd", "decsps-below"),
    *("sps", "sls", "sps-growth", "nested-direction", "adasps-below", "adasvrps+mu"),
}
cases = functools.partial(pytest.mark.parametrize, ids=lambda x: getattr(x, "name", x))


def pickled(name, folder):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def from_flax(name, folder):
    return serialization.msgpack_restore((folder / f"{name}.msgpack").read_bytes())


@functools.cache
def from_orbax(folder):
    """As NumPy arrays, whichever devices stored them."""
    with ocp.PyTreeCheckpointer() as checkpointer:
        tree = checkpointer.metadata(folder / "orbax").item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), tree)
        return checkpointer.restore(folder / "orbax", restore_args=as_numpy)


@functools.cache
def with_no_safeguards(name):
    """What the same call built in the releases."""
    with pytest.MonkeyPatch.context() as patch:
        for factory in ("adasps", "adasls", "scale_by_adasps"):
            paper = functools.partial(getattr(polyak, factory), safeguard=False)
            patch.setattr(polyak, factory, paper)
        if name in ("proximal", "accumulate"):
            opt = getattr(polyak, name)(**SETTINGS[name] | {"inner": polyak.adasps()})
        else:
            opt = runs.optimizer(name)
    return runs.stepper_of(opt, name)


def opened(like, release, name):
    """The migrated run, which must be the same from all three libraries."""
    old = pickled(name, release)
    run = polyak.migrate(like, old)
    chex.assert_trees_all_equal_shapes_and_dtypes(runs.arrays(run), runs.arrays(like))
    others = [
        polyak.migrate(like, from_flax(name, release)),
        polyak.migrate(runs.arrays(like), from_orbax(release)[name]),
        polyak.migrate(like, pickle.loads(pickle.dumps(old))),
        polyak.migrate(like, run),
    ]
    chex.assert_trees_all_equal(*map(runs.arrays, (run, *others)))
    return run


@cases(("release", "name"), [x for x in STORED if x[1] in runs.NAMES])
def test_a_stored_run_opens_whole_and_converges(release, name):
    advance, like = runs.stepper(name)
    run = opened(like, release, name)
    params, state = advance(run, runs.draw(12, 300, seed=1))
    chex.assert_tree_all_finite(state)
    if name not in ELSEWHERE:
        assert PROBLEM.gap(params) < 0.1 * PROBLEM.gap(like[0])


def is_published(release, name):
    """From format 5 on, `adasps` and `adasls` were stored with our default rule."""
    if release.parent.name < "format-5":
        return name in PUBLISHED
    is_default = "adasps" in name or "adasls" in name or name in WITH_ADASPS
    return name.endswith("+paper") or (name in PUBLISHED and not is_default)


@cases(("release", "name"), [x for x in STORED if is_published(*x)])
def test_a_published_rule_takes_the_releases_steps(release, name):
    advance, like = with_no_safeguards(name)
    found, _ = advance(polyak.migrate(like, pickled(name, release)), runs.BATCHES[12:])
    expected = json.loads((release / "resumed.json").read_text())[name]
    np.testing.assert_allclose(found, expected, 1e-3, 1e-5)


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.msgpack")), ids=lambda p: p.stem)
def test_a_state_stored_with_its_next_iterate(path):
    name, stored = path.stem, from_flax(path.stem, FORMAT_1)
    if name in runs.FITS:
        saved = polyak.migrate(runs.begun(name)[:2], stored["saved"])
        assert PROBLEM.gap(runs.resumed(name, saved)) < PROBLEM.gap(runs.PROBLEM.start) / 10
        return
    advance, like = (with_no_safeguards if name in PUBLISHED else runs.stepper)(name)
    moved, _ = advance(polyak.migrate(like, stored["saved"]), runs.BATCHES[12:13])
    assert (moved != stored["saved"]["0"]).all()
    if name in PUBLISHED:
        np.testing.assert_allclose(moved, stored["next"], rtol=1e-3)


DEFAULT_RULE = {
    *("adasps", "adasls", "adasps-warming", "adasls-warmed", "adasps_adam"),
    *("adasps+length", "adasls+length", "adasps+momentum", "adasls+direction"),
}


@cases(("release", "name"), [x for x in STORED if x[1] in DEFAULT_RULE])
def test_a_migrated_state_goes_on_near_its_last_step_size(release, name):
    advance, like = runs.stepper(name)
    run = polyak.migrate(like, pickled(name, release))
    before = optax.tree.get(run[1], "learning_rate")
    for rows in runs.BATCHES[12:15]:
        run = advance(run, [rows])
        assert before / 4 < optax.tree.get(run[1], "learning_rate") < 2 * before


@cases(("release", "name"), [x for x in STORED if x[1] in runs.FITS])
def test_minimize_goes_on_from_a_stored_result(release, name):
    old = pickled(name, release)
    result = opened(runs.begun(name), release, name)
    assert (result.status, result.message) == (old.status, old.message)
    chex.assert_trees_all_equal(result.history, old.history)
    ends = [runs.fit(name, *saved[:2]) for saved in (old, result)]
    chex.assert_trees_all_equal(ends[0].params, ends[1].params)
    history = ends[0].history
    assert history.epoch[0] == old.history.epoch[-1]
    assert history.gradient_evaluations[0] == old.history.gradient_evaluations[-1]
    assert history.loss[-1] <= 1.001 * old.history.loss[-1]


@cases("release", [r for r in RELEASES if (r / "networks").exists()])
@each(networks.OPTIMIZERS)
def test_a_network_stored_in_mid_run_opens_whole_and_finishes(release, name):
    like, folder = networks.start(name), release / "networks"
    run = opened(like, folder, name)
    shapes = jax.eval_shape(lambda: like)
    chex.assert_trees_all_equal(polyak.migrate(shapes, pickled(name, folder)), run)
    count = networks.STORED_AT // (4 if name.endswith("multisteps") else 1)
    assert optax.tree.get(run[1], "num_steps") == count
    then = json.loads((folder / "final_losses.json").read_text())[name]
    assert networks.final_loss(name, run) < 1.1 * then


@cases(("release", "name"), [x for x in STORED if x[1] in runs.NAMES])
def test_update_takes_an_old_state_as_it_is_or_names_migrate(release, name):
    advance, like = runs.stepper(name)
    old = pickled(name, release)
    if jax.tree.structure(old) == jax.tree.structure(like):
        chex.assert_trees_all_equal(polyak.migrate(like, old), old)
        return
    with pytest.raises(TypeError, match=r"polyak\.migrate\(opt\.init\(params\), state\)"):
        advance(old, runs.BATCHES[:5])
