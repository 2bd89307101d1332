"""What this version saves, it resumes bit for bit."""

import pickle
import pickletools

import chex
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from tests.catalogue import PATHS, each
from tests.compatibility.runs import BATCHES, FITS, NAMES, begun, stepper


@each([*PATHS, "loopless-chain", "accumulate-adam"])
def test_resumes_bit_for_bit(name, tmp_path):
    advance, start = stepper(name)
    half = advance(start, BATCHES[:8])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", half)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", start)
    from_flax = serialization.from_bytes(start, serialization.to_bytes(half))
    for restored in (from_orbax, from_flax, pickle.loads(pickle.dumps(half))):
        chex.assert_trees_all_equal(advance(restored, BATCHES[8:]), advance(start, BATCHES))


@pytest.mark.parametrize("name", [*NAMES, "minimize"])
def test_a_pickle_names_no_module_that_could_move(name):
    run = begun(name) if name in FITS else stepper(name)[1]
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(run))}
    ours = {word for word in words if word.startswith("optax_polyak")}
    assert ours == (set() if name == "proximal-sgd" else {"optax_polyak._stored"})
