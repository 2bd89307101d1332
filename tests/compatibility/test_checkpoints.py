"""Saved runs resume bit for bit, and states saved by earlier releases still open.

Never rewrite a file in `fixtures/`: it stands for users' checkpoints. For a new
optimizer, `python -m tests.test_checkpoints` writes the missing files.
"""

import functools
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import optax_polyak as polyak
from tests.catalogue import SETTINGS, build, each
from tests.problems import Quadratic, draw, update

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
PROBLEM, BATCHES = Quadratic(), draw(12, 16)
NAMES = [*SETTINGS, "projected-average"]


@functools.cache
def stepper(name):
    opt = (
        build(name)
        if name in SETTINGS
        else optax.chain(
            polyak.adasps(), polyak.project(jnp.tanh), polyak.average_iterates()
        )
    )

    @jax.jit
    def step(run, batch):
        updates, state = update(opt, PROBLEM.jax_loss, *run, batch, PROBLEM.data)
        return run[0] + updates, state

    def advance(run, batches):
        for rows in batches:
            run = step(run, tuple(a[rows] for a in PROBLEM.data))
        return run

    return advance, (jnp.zeros(5), opt.init(jnp.zeros(5)))


def minimize(params, state=None):
    return polyak.minimize(
        PROBLEM.jax_loss,
        params,
        PROBLEM.data,
        batch_size=2,
        max_epochs=2,
        tol=0,
        state=state,
    )[:2]


def saved_and_next(name):
    if name == "minimize":
        saved = minimize(jnp.zeros(5))
        return {"saved": saved, "next": minimize(*saved)[0]}
    advance, start = stepper(name)
    saved = advance(start, BATCHES[:12])
    return {"saved": saved, "next": advance(saved, BATCHES[12:13])[0]}


@each(NAMES)
def test_resumes_bit_for_bit(name, tmp_path):
    advance, start = stepper(name)
    half = advance(start, BATCHES[:8])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", half)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", start)
    from_flax = serialization.from_bytes(start, serialization.to_bytes(half))
    for restored in (from_orbax, from_flax):
        chex.assert_trees_all_equal(advance(restored, BATCHES[8:]), advance(start, BATCHES))


@pytest.mark.parametrize("name", [*NAMES, "minimize"])
def test_a_released_state_opens_whole_and_takes_the_same_step(name):
    blob = (FIXTURES / f"{name}.msgpack").read_bytes()
    template = saved_and_next(name)
    stored = serialization.from_bytes(template, blob)
    chex.assert_trees_all_equal_shapes_and_dtypes(stored, template)
    assert len(jax.tree.leaves(serialization.msgpack_restore(blob))) == len(
        jax.tree.leaves(stored)
    )
    if name == "minimize":
        moved = minimize(*stored["saved"])[0]
    else:
        moved = stepper(name)[0](stored["saved"], BATCHES[12:13])[0]
    np.testing.assert_allclose(moved, stored["next"], rtol=1e-3)


if __name__ == "__main__":
    for name in [*NAMES, "minimize"]:
        if not (path := FIXTURES / f"{name}.msgpack").exists():
            path.write_bytes(serialization.to_bytes(saved_and_next(name)))
