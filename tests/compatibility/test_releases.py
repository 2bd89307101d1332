"""What a release stored opens whole and resumes, and what it offered is still there."""

import functools
import json
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import optax_polyak as polyak
from tests.compatibility import networks, runs

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1 = FIXTURES / "format-1"
RELEASES = sorted(path.parent for path in FIXTURES.glob("*/*/surface.json"))
STORED = [(r, path.stem) for r in RELEASES for path in sorted(r.glob("*.pickle"))]
# `tests/migration` opens these.
MIGRATED = [
    (FIXTURES / "format-2" / "ac585cf", n) for n in ("auto_adamw", "minimize-auto_adamw")
]
STORED = [stored for stored in STORED if stored not in MIGRATED]
# `mu=None` now takes other steps. These are the gaps that b039694 reached from its own
# stored states, in 60 more steps.
IMPROVED = {"adasvrps": 5.2e-07, "adasvrls": 1.1e-05}
# Format 1's default for `minimize`. Today's takes other steps, from the same state.
FIRST_DEFAULT = polyak.auto_svrg(polyak.periodic_refresh(len(runs.PROBLEM.data[0]) // 2))


@functools.cache
def from_orbax(release):
    template = {name: runs.arrays(runs.begun(name)) for r, name in STORED if r == release}
    return restore(release, template)


def restore(release, template):
    targets = ocp.checkpoint_utils.construct_restore_args(template)
    wanted = ocp.args.PyTreeRestore(template, restore_args=targets, partial_restore=True)
    with ocp.PyTreeCheckpointer() as checkpointer:
        return checkpointer.restore(release / "orbax", wanted)


def as_released(release, name, saved, **options):
    if name == "minimize" and release.is_relative_to(FORMAT_1):
        options["optimizer"] = FIRST_DEFAULT
    return runs.resumed(name, saved, **options)


def from_flax(template, path):
    blob = path.read_bytes()
    restored = serialization.from_bytes(template, blob)
    raw = serialization.msgpack_restore(blob)
    assert len(jax.tree.leaves(raw)) == len(jax.tree.leaves(restored))
    return restored


@pytest.mark.parametrize(("release", "name"), STORED, ids=lambda x: getattr(x, "name", x))
def test_a_stored_run_opens_whole_and_resumes(release, name):
    template = runs.begun(name)
    pickled = pickle.loads((release / f"{name}.pickle").read_bytes())
    assert jax.tree.structure(pickled) == jax.tree.structure(template)
    expected = json.loads((release / "resumed.json").read_text())[name]
    flax = from_flax(template, release / f"{name}.msgpack")
    rtol = 0.1 if "auto_adamw" in name else 1e-3  # its rules differ from the release's
    for saved in (pickled, flax, from_orbax(release)[name]):
        chex.assert_trees_all_equal(runs.arrays(saved), runs.arrays(pickled))
        if name not in IMPROVED:
            np.testing.assert_allclose(
                as_released(release, name, saved), expected, rtol, 1e-5
            )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("name", IMPROVED)
def test_a_stored_run_with_an_estimated_mu_ends_no_worse(release, name):
    saved = pickle.loads((release / f"{name}.pickle").read_bytes())
    end = runs.stepper(name)[0](saved, runs.draw(12, 60, seed=1))[0]
    assert runs.PROBLEM.gap(end) < IMPROVED[name]


@pytest.mark.parametrize("name", networks.OPTIMIZERS)
def test_a_network_stored_in_mid_run_opens_whole_and_finishes(name):
    folder, like = FIXTURES / "format-3" / "b039694" / "networks", networks.start(name)
    pickled = pickle.loads((folder / f"{name}.pickle").read_bytes())
    chex.assert_trees_all_equal_shapes_and_dtypes(pickled, like)
    flax = from_flax(like, folder / f"{name}.msgpack")
    chex.assert_trees_all_equal(pickled, flax, restore(folder, {name: like})[name])
    then = json.loads((folder / "final_losses.json").read_text())[name]
    assert networks.final_loss(name, pickled) == pytest.approx(then, rel=0.1)


def test_the_default_goes_on_from_a_stored_result_and_gets_further():
    release = FORMAT_1 / "0e28f95"
    saved = pickle.loads((release / "minimize.pickle").read_bytes())
    then = json.loads((release / "resumed.json").read_text())["minimize"]
    result = runs.fit("minimize", saved.params, saved.state)
    assert result.history.epoch.tolist() == [2, 3, 4]
    assert result.history.gradient_evaluations[0] == saved.history.gradient_evaluations[-1]
    assert runs.PROBLEM.gap(result.params) < runs.PROBLEM.gap(np.array(then))


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.msgpack")), ids=lambda p: p.stem)
def test_a_state_stored_with_its_next_iterate_takes_that_step(path):
    saved = runs.begun(path.stem)[:2]
    template = {"saved": saved, "next": saved[0]}
    stored = from_flax(template, path)
    chex.assert_trees_all_equal_shapes_and_dtypes(stored, template)
    moved = as_released(FORMAT_1, path.stem, stored["saved"], steps=1)
    if path.stem in IMPROVED:  # along the same gradient, by another step size
        moved, stored["next"] = (x - stored["saved"][0] for x in (moved, stored["next"]))
        moved *= np.linalg.norm(stored["next"]) / np.linalg.norm(moved)
    np.testing.assert_allclose(moved, stored["next"], rtol=1e-3)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_call_still_binds_with_the_same_defaults(release):
    today = runs.surface()
    for name, released in json.loads((release / "surface.json").read_text()).items():
        # An argument that was required may gain a default.
        required = {argument[0] for argument in released if argument[2] is None}
        today[name] = [[*x[:2], None] if x[0] in required else x for x in today[name]]
        positional = [argument for argument in released if argument[1] != "KEYWORD_ONLY"]
        assert today[name][: len(positional)] == positional, name
        assert all(argument in today[name] for argument in released), name
        added = [argument for argument in today[name] if argument not in released]
        assert all(default is not None for _, _, default in added), name
